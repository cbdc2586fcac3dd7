import contextlib
import itertools
import subprocess

import numpy as np
import pytest

from caller_agent.hardware import sound
from sip_stack.streams.codecs import AUDIO_CODECS, Decoder, Encoder
from tests.support import program, until
from tests.support.inputs.rooms import FRAME, as_pcm, decibels, speech
from tests.support.inputs.signals import is_tone, played, tone, write_tone
from tests.support.peer import Peer, rtp, sdp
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
    """A private PulseAudio whose default microphone hears all that is played."""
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


@contextlib.contextmanager
def running(name, **pipes):
    flags = ("--raw", "--format=s16le", "--rate=16000", "--channels=1", "--latency-msec=100")
    with subprocess.Popen([program(name), *flags], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_real_devices_play_what_comes_and_send_what_they_hear(sound_card, stack, tmp_path):
    encoder, decoder = Encoder(AUDIO_CODECS["PCMU"]), Decoder(AUDIO_CODECS["PCMU"])
    devices = ("--microphone=default", "--speaker=default")
    room, voice = tmp_path / "room", tmp_path / "voice"
    voice.write_bytes(tone(900, 60))
    with Peer() as far, Agent(far.port, stack, *devices):
        theirs, numbers = ("127.0.0.1", far.accept().audio_port), itertools.count()
        sent = bytearray()

        def say(pcm):
            sent.extend(decoder.decode(far.audio.recv(999)[12:]))
            far.audio.sendto(rtp(next(numbers), encoder.encode(pcm)), theirs)

        with room.open("wb") as file, running("parec", stdout=file):
            until(lambda: is_tone(played(room), 600), pause=lambda: say(tone(600, 0.02, 8000)))
        with voice.open("rb") as file, running("pacat", stdin=file):
            until(lambda: is_tone(bytes(sent), 900, rate_hz=8000), pause=lambda: say(bytes(320)))
        far.ask("BYE")


def test_real_devices_send_back_far_less_than_they_play(sound_card, stack):
    encoder, decoder = Encoder(AUDIO_CODECS["G722"]), Decoder(AUDIO_CODECS["G722"])
    said, sent = speech(120).reshape(-1, FRAME), []
    devices = ("--microphone=default", "--speaker=default")
    with Peer() as far, Agent(far.port, stack, *devices):
        theirs = ("127.0.0.1", far.accept(sdp(far.audio_port, "9")).audio_port)

        def say():
            packet = rtp(len(sent), encoder.encode(as_pcm(said[len(sent)])), 9)
            far.audio.sendto(packet, theirs)
            sent.append(np.frombuffer(decoder.decode(far.audio.recv(999)[12:]), "<i2") + 0.1)

        def is_cancelled():
            last = slice(len(sent) - 100, len(sent))
            return len(sent) > 250 and decibels(said[last], np.concatenate(sent[last])) > 25

        until(is_cancelled, 60, say)
        far.ask("BYE")
