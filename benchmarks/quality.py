"""Whether video makes the sound worse, and whether the two stay in step, on loopback.

Run with `python -m benchmarks.quality`.
"""

import contextlib
import importlib.util
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PyQt6.QtGui import qGray

from benchmarks import barcode, sound_card
from benchmarks.tables import P5_P95, heading, row, spread
from caller_agent.hardware.sound import DeviceMicrophone, DeviceSpeaker
from firstminute.tuning import favour_low_delay
from tests.support.console import Seat
from tests.support.processes import Call, Process, Server
from tests.support.softphones import Baresip

WARM_UP_S, MEASURED_S, SAMPLE_EVERY_S = 3, 30, 0.5


@contextlib.contextmanager
def dial(server, caller, video):
    if caller == "baresip":
        with (
            tempfile.TemporaryDirectory() as folder,
            Baresip(Path(folder), account=";regint=0", audio="g722", video=video) as phone,
        ):
            phone.tell("dial", f"sip:911@127.0.0.1:{server.sip_port}")
            yield
    else:
        flags = [f"--server=127.0.0.1:{server.sip_port}", f"--stack={caller}", "--camera=barcode"]
        flags.append(f"--share={'video' if video else 'audio'}")
        with Process("call", "911", *flags, command=[sys.executable, "-m", "benchmarks.barcode"]):
            yield


def wait(seat, seconds):
    until_s = time.monotonic() + seconds
    seat.until(lambda: time.monotonic() > until_s)


def measure(server, caller, video):
    """The audio's jitter every half second, its MOS, and the ages of the sound and the pictures."""
    microphone, speaker, jitters_ms, picture_ages_s = (
        DeviceMicrophone(None),
        DeviceSpeaker(None),
        [],
        {},
    )
    with Seat(server.url, microphone, speaker) as seat, dial(server, caller, video):
        seat.log_in().click(seat.desk.header.answer)
        call, view = Call(server, seat.desk.call.id), seat.desk.video.view
        if video:
            seat.sees()
        favour_low_delay()
        wait(seat, WARM_UP_S)

        def painted():
            age_s = barcode.age_s(lambda x, y: qGray(view.image.pixel(x, y)))
            picture_ages_s.setdefault(view.image.cacheKey(), age_s)

        if caller != "baresip":
            view.painted.connect(painted)
        speaker._stream.ages_s.clear()
        while len(jitters_ms) < MEASURED_S / SAMPLE_EVERY_S:
            wait(seat, SAMPLE_EVERY_S)
            audio = call.get()["quality"]["audio"]
            jitters_ms.append(audio["jitter_ms"])
        sound_ages_s = list(speaker._stream.ages_s)
        call.post("hangup")
    microphone.close()
    speaker.close()
    return jitters_ms, audio["mos"], sound_ages_s, list(picture_ages_s.values())


def delays(sound_ages_s, picture_ages_s):
    """The cells for each medium's delay, and for the skew over every pairing of the two."""
    if not picture_ages_s:
        return "", "", ""
    skews_s = np.abs(np.subtract.outer(sound_ages_s, picture_ages_s))
    return [
        spread(1000 * np.array(samples_s), ".0f", P5_P95)
        for samples_s in (sound_ages_s, picture_ages_s, skews_s)
    ]


def main():
    sound_card.plug_in()
    columns = ("Jitter, audio only", "Jitter with video", "MOS, audio only", "MOS with video")
    columns += ("Audio delay", "Video delay", "Skew")
    heading("Call quality: times in ms, as median (p5–p95)", "Caller", *columns)
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        for caller in ("pjsua2", "builtin", "baresip"):
            if caller == "pjsua2" and not importlib.util.find_spec(caller):
                continue
            alone, mos_alone, _, _ = measure(server, caller, video=False)
            beside, mos, sound_s, picture_s = measure(server, caller, video=True)
            jitters = (spread(jitters_ms, ".1f", P5_P95) for jitters_ms in (alone, beside))
            row(caller, *jitters, f"{mos_alone:.2f}", f"{mos:.2f}", *delays(sound_s, picture_s))


if __name__ == "__main__":
    main()
