"""The real console against real server and agent processes, on both stacks."""

import contextlib
import hashlib
import re

import numpy as np
import pytest
from PyQt6.QtGui import QImage

from caller_agent.hardware.sound import FileMicrophone, FileSpeaker
from tests.support import shared
from tests.support.agents import MEASURING_S, altered_agent
from tests.support.console import Seat, pixels
from tests.support.inputs import recordings, signals
from tests.support.inputs.signals import (
    GREY,
    SQUARE_PIXELS,
    background,
    is_tone,
    played,
    square_width,
)
from tests.support.processes import Call, Server, free_port
from tests.support.relay import ENV, Relay

pytestmark = pytest.mark.timeout(300)


def test_sound_video_steering_and_a_picture(stack, tmp_path, chart_file):
    at_desk, at_phone, outbox = tmp_path / "desk.wav", tmp_path / "phone.wav", tmp_path / "outbox"
    voice = FileMicrophone(signals.write_tone(tmp_path / "call-taker.wav", 700))
    flags = ["--microphone", signals.write_tone(tmp_path / "caller.wav", 440)]
    flags += ["--speaker", at_phone, "--camera", chart_file, "--outbox", outbox]
    flags += ["--user=alice", "--location=33.2075,-97.1526,25"]
    relay_port = f"--ftp-port={free_port()}"
    with (
        Server(tmp_path, relay_port, config='[relay]\nhost = "127.0.0.1"', env=ENV) as server,
        contextlib.closing(FileSpeaker(at_desk)) as speaker,
        Seat(server.url, voice, speaker) as seat,
        altered_agent("await_registration", server.sip_port, stack, *flags) as agent,
    ):
        desk = seat.log_in().desk
        seat.until(lambda: desk.queue.heading.text() == "1 WAITING")
        seat.until(lambda: desk.header.location.text() == "33.20750, -97.15260 within 25 m")
        assert desk.header.account.text() == "Registered: alice"
        seat.click(desk.header.answer)
        seat.until(lambda: is_tone(played(at_desk), 440) and is_tone(played(at_phone), 700))

        frame = seat.sees()
        assert frame.shape == (480, 640, 3)
        assert square_width(frame) == pytest.approx(SQUARE_PIXELS, abs=3)
        assert background(frame) == pytest.approx(GREY, abs=4)
        zoom = seat.slide("zoom", 14)
        seat.sees(lambda frame: abs(square_width(frame) - 2 * SQUARE_PIXELS) <= 4)
        seat.until(lambda: zoom.readout.text() == "2.0×")
        seat.slide("exposure", 1)
        seat.sees(lambda frame: abs(background(frame) - GREY * 2 ** (1 / 2.2)) <= 4)
        assert not desk.controls.buttons["torch"].isEnabled()

        # The relay is not running yet, so the picture waits on the phone, where we can read it.
        seat.click(desk.controls.buttons["snapshot"])
        seat.until(lambda: any("will be sent again" in line for line in seat.timeline()))
        (waiting,) = outbox.iterdir()
        taken = waiting.read_bytes()
        assert re.fullmatch(r"[0-9a-f]{32}\.jpg", waiting.name)
        with Relay(tmp_path, relay_port) as relay:
            shown = seat.until(lambda: desk.pictures.view.image)
            seat.until(lambda: not waiting.exists())
            seat.until(lambda: not any(p.stat().st_size for p in relay.spool.glob("*/*.jpg")))
        call = Call(server, desk.call.id)
        assert call.jpeg(waiting.name) == taken
        assert call.get("images")[0]["sha256"] == hashlib.sha256(taken).hexdigest()
        assert (pixels(shown) == pixels(QImage.fromData(taken))).all()

        seat.click(desk.controls.buttons["camera"])
        seat.until(lambda: desk.video.view.image is None)
        seat.click(desk.header.hang_up)
        seat.until(lambda: seat.timeline()[-1] == "Call ended: ann hung up")
        assert agent.wait() == 0
        obeyed = [match[1] for match in agent.matching("^Call-taker: (.*)")]
        assert obeyed == ["Zoom 2.0×", "Exposure 1 EV", "Take picture", "Camera off"]


@pytest.fixture(scope="module")
def fingertip(tmp_path_factory):
    """The first 20 s of the first recording with three live colour channels, through H.264."""
    every = map(recordings.welltory, sorted(shared("data/welltory").glob("subject_*")))
    recording = next(r for r in every if r.values.mean(axis=0).min() > 5)
    wanted = recording.times_s < 20
    frames = signals.fingertip_frames(recording.times_s[wanted], recording.values[wanted])
    path = signals.write_video(tmp_path_factory.mktemp("finger") / "finger.mp4", frames, crf="18")
    return path, recording.reference


def test_a_real_fingertip_reads_within_5_of_its_chest_strap(server, stack, fingertip):
    path, reference = fingertip
    flags = ("--camera", path, "--share=pictures")  # The file then starts when measuring does.
    with Seat(server.url) as seat, altered_agent("skip_stalls", server.sip_port, stack, *flags):
        desk = seat.log_in().desk
        tile = desk.pulse
        seat.stop_clock()
        shown = seat.watch_vitals(lambda: (tile.value.text(), tile.detail.text()))
        seat.click(desk.header.answer)
        seat.slide("exposure", 3)  # Would saturate the trace, if measuring came after it.
        seat.click(tile.measure)
        seat.until(lambda: len(shown) >= 14, MEASURING_S)
        vitals = Call(server, desk.call.id).get("vitals")[:14]
        assert len(tile.curve.getData()[0]) > 200
    first_number = next(place for place, (value, _) in enumerate(shown) if value.isdigit())
    assert any("keep the finger still" in detail for _, detail in shown[:first_number])
    assert int(shown[13][0]) == pytest.approx(reference(4, 14), abs=5)
    assert any(vital["value"] for vital in vitals[:10])
    for end_s, vital in enumerate(vitals, 1):
        if vital["value"] is not None:
            assert vital["value"] == pytest.approx(reference(max(2, end_s - 10), end_s), abs=5)
    # A stall moves samples from one reading to the next, but none may be lost or sent twice.
    counts = np.array([len(v["waveform"]["samples"]) if v["waveform"] else 0 for v in vitals[2:]])
    assert 29 <= np.median(counts) <= 31
    assert np.abs(np.cumsum(counts - 30)).max() <= 30
