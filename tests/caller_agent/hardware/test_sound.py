import subprocess

import pytest

from caller_agent.hardware import sound
from sip_stack.streams.codecs import AUDIO_CODECS, Decoder, Encoder
from tests.support import program, until
from tests.support.inputs.signals import is_tone, tone, write_tone
from tests.support.peer import Peer, rtp
from tests.support.processes import Agent


@pytest.mark.parametrize("rate_hz", [8000, 44100])
def test_a_file_of_any_rate_loops(tmp_path, rate_hz):
    microphone = sound.FileMicrophone(write_tone(tmp_path / "a.wav", 440, rate_hz))
    assert is_tone(b"".join(microphone.read() for _ in range(130)), 440)


def test_a_file_with_no_sound_is_a_warning_not_a_failure(chart_file):
    warnings = []
    assert sound.open_microphone(str(chart_file), warnings.append) is None
    assert "no sound in it" in warnings[0]


def test_the_cushion_waits_for_a_little_and_never_builds_a_long_delay():
    cushion, frame = sound.Cushion(), b"\1" * sound.FRAME_BYTES
    cushion.put(frame)
    assert not any(cushion.take(len(frame)))
    for _ in range(100):
        cushion.put(frame)
    played = [cushion.take(len(frame)) for _ in range(100)]
    assert sound.CUSHION_FRAMES <= played.count(frame) <= sound.MAX_DELAY_FRAMES


def test_the_cushion_sheds_delay_that_it_has_no_need_of():
    cushion = sound.Cushion()
    for number in range(1, 101):
        cushion.put(bytes([number]) * sound.FRAME_BYTES)
        if number >= 9:
            behind = number - cushion.take(sound.FRAME_BYTES)[0]
    assert behind == sound.CUSHION_FRAMES - 1


@pytest.fixture
def sound_card(tmp_path, monkeypatch):
    """A private PulseAudio whose default microphone hears its default speaker."""
    socket = tmp_path / "card"
    (tmp_path / ".asoundrc").write_text("pcm.!default { type pulse }")
    for name in ("HOME", "XDG_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    modules = ("null-sink norewinds=1", f"native-protocol-unix socket={socket} auth-anonymous=1")
    flags = ("-n", "--exit-idle-time=-1", "--log-level=0", *(f"-Lmodule-{m}" for m in modules))
    with subprocess.Popen([program("pulseaudio"), *flags]) as daemon:
        try:
            until(socket.exists)
            monkeypatch.setenv("PULSE_SERVER", f"unix:{socket}")
            yield
        finally:
            daemon.terminate()


def test_real_devices_play_what_comes_and_send_what_they_hear(sound_card, stack):
    encoder, decoder = Encoder(AUDIO_CODECS["PCMU"]), Decoder(AUDIO_CODECS["PCMU"])
    devices = ("--microphone=default", "--speaker=default")
    with Peer() as far, Agent(far.port, stack, *devices):
        theirs, echo = ("127.0.0.1", far.accept().audio_port), b""
        for number in range(1000):
            echo += decoder.decode(far.audio.recv(999)[12:])
            far.audio.sendto(rtp(number, encoder.encode(tone(600, 0.02, 8000))), theirs)
            if is_tone(echo, 600, rate_hz=8000):
                break
        assert is_tone(echo, 600, rate_hz=8000)
        far.ask("BYE")
