"""Sound and video, through 5% loss with reordering and duplicates."""

import sys

import av
import numpy as np
import pytest

from control_protocol import media
from sip_stack.streams.emodel import mos, r_factor
from tests.support import PATIENCE_S, until
from tests.support.inputs import signals
from tests.support.lossy import LossyMedia
from tests.support.processes import Process, waiting_frames
from tests.support.softphones import VOICE_HZ, Baresip
from tests.support.stalls import Stalls

PACKETS = 300


def brightness(frame):
    return frame.to_ndarray(format="yuv420p")[: frame.height].astype(float)


@pytest.mark.parametrize("codec", ["H264", "VP8"])
def test_sound_and_video_recover_and_the_reported_loss_is_the_injected(server, tmp_path, codec):
    with (
        LossyMedia(server.sip_port) as link,
        Stalls() as stalls,
        Baresip(tmp_path, account=f";regint=0;video_codecs={codec}") as phone,
    ):
        phone.tell("dial", f"sip:911@127.0.0.1:{link.port}")
        call, (sound, video) = server.ringing(), link.impairments.values()
        decoder, heard, pictures = av.CodecContext.create(codec.lower(), "r"), bytearray(), []
        with server.socket(f"{call.path}/media") as socket:
            call.answer()
            while sound.passed < PACKETS or video.lost < 8 or len(pictures) < 15:
                assert sound.passed < 10 * PACKETS
                if isinstance(frame := media.unpack(socket.recv(PATIENCE_S)), media.Audio):
                    heard += frame.pcm
                else:
                    decoded = decoder.decode(av.Packet(frame.data))
                    pictures += [(frame, brightness(one)) for one in decoded]

            def has_caught_up():
                heard.extend(b"".join(getattr(f, "pcm", b"") for f in waiting_frames(socket)))
                return len(heard) / 320 == pytest.approx(sound.passed + sound.lost, abs=12)

            until(has_caught_up)  # Lost sound is filled in, so that it keeps its length.
        audio = call.get()["quality"]["audio"]  # Before the clean packets below dilute its loss.
        sound.on = video.on = False
        frames = call.get()["media"]["video"]["frames"]
        passed = sound.passed
        until(lambda: call.get()["media"]["video"]["frames"] > frames + 10)
        until(lambda: sound.passed > passed + 25)  # Only later packets show the last loss.
        assert signals.square_width(call.sees()) == pytest.approx(40, abs=3)
        quality = call.get()["quality"]

    assert signals.strongest(heard, 8000)[0] == pytest.approx(VOICE_HZ, abs=3)
    # Each picture is one that was sent, unless the wait for a keyframe had to be given up.
    charts = (av.VideoFrame.from_ndarray(signals.busy_chart(n), "rgb24") for n in range(30))
    scene = np.array([brightness(chart) for chart in charts])
    are_clean = [np.abs(scene - seen).mean((1, 2)).min() < 4 for _, seen in pictures]
    assert sum(are_clean) >= 5
    gave_up, last = False, pictures[0][0]
    for (frame, _), is_clean in zip(pictures, are_clean, strict=True):
        froze = (frame.timestamp - last.timestamp) / 90000 + stalls.longest_s > 1.5
        gave_up, last = (gave_up or froze) and not frame.keyframe, frame
        assert is_clean or gave_up
    for kind, done in link.impairments.items():
        reported = [quality[kind][name] for name in ("lost", "reordered", "duplicates")]
        assert reported == [done.lost, done.reordered, done.duplicated]
    assert audio["loss_percent"] == pytest.approx(5, abs=1)
    # The injected loss alone rates 3.95. A machine that stalls adds real delay and lateness to it.
    unplayed = 100 * (audio["lost"] + audio["late"]) / (audio["packets"] + audio["lost"])
    delay_ms = 80 + (audio["round_trip_ms"] or 0) / 2 + 2 * audio["jitter_ms"]
    if audio["late"] == 0 and delay_ms < 150:
        assert audio["mos"] == pytest.approx(3.95, abs=0.15)
    assert mos(r_factor(audio["loss_percent"], 80)) == pytest.approx(3.95, abs=0.15)
    assert audio["mos"] == pytest.approx(mos(r_factor(unplayed, delay_ms)), abs=0.15), audio


def test_the_agents_webrtc_video_recovers_too(server):
    lossy = [sys.executable, "-m", "tests.support.lossy"]
    flags = (f"--server=127.0.0.1:{server.sip_port}", "--stack=builtin", "--camera=simulated")
    flags += ("--microphone=none", "--speaker=none")
    with Process("call", "911", *flags, command=lossy) as agent:
        agent.expect(".")
        call, times_s = server.ringing().answer(), []
        with server.socket(f"{call.path}/media") as socket, Stalls() as stalls:
            while len(times_s) < 200:
                if isinstance(frame := media.unpack(socket.recv(PATIENCE_S)), media.Video):
                    times_s.append(frame.timestamp / 90000)
        video = call.get()["quality"]["video"]
    assert np.diff(times_s).max() - stalls.longest_s < 2.5
    assert video["loss_percent"] == pytest.approx(5, abs=1)
    assert video["reordered"] > 0
