"""Recordings of chest compressions, and simulated rescuers, cameras and walkers."""

import csv
import json
from fractions import Fraction

import av
import numpy as np

from vital_signs.compressions.meter import CompressionMeter

FLOOR_RATE_HZ = 30
MANIKINS = {"v1-p-3.csv": 42, "v6-p-4-feed.csv": 101}


def coded(shots, codec="libx264", kbit_s=300, keyframe_every=30):
    """Times and images, as times and the frames that the far end of a call would decode."""
    encoder, times_s = av.CodecContext.create(codec, "w"), []
    decoder = av.CodecContext.create({"libx264": "h264", "libvpx": "vp8"}[codec], "r")
    for time_s, image in shots:
        frame = av.VideoFrame.from_ndarray(np.asarray(image), "rgb24").reformat(format="yuv420p")
        if not times_s:
            encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, "yuv420p"
            encoder.time_base, encoder.framerate = Fraction(1, 15), Fraction(15)
            encoder.bit_rate, encoder.gop_size = 1000 * kbit_s, keyframe_every
            encoder.thread_count = 1
            encoder.options = (
                {"preset": "veryfast", "tune": "zerolatency"}
                if codec == "libx264"
                else {"deadline": "realtime", "cpu-used": "-8", "lag-in-frames": "0"}
            )
        frame.pts = len(times_s)
        times_s.append(time_s)
        for packet in encoder.encode(frame):
            yield from ((time_s, decoded) for decoded in decoder.decode(packet))


def frames_of(path):
    with av.open(str(path)) as container:
        yield from ((frame.time, frame) for frame in container.decode(video=0))


def watched(frames):
    """The reading at each whole second, as in a call: the first is that at 1 s."""
    meter, readings = CompressionMeter(), []
    for time_s, frame in frames:
        while time_s >= len(readings) + 1:
            readings.append(meter.read(len(readings) + 1))
        meter.add_frame(time_s, frame)
    return [*readings, meter.read(len(readings) + 1)]


def felt(times_s, values):
    """The same, for an accelerometer's rows or a trace's numbers."""
    meter, readings = CompressionMeter(), []
    add = meter.add_motion if values.ndim == 1 else meter.add_acceleration
    for now_s in range(1, round(times_s[-1]) + 1):
        within = slice(*np.searchsorted(times_s, (now_s - 1, now_s)))
        add(times_s[within], values[within])
        readings.append(meter.read(now_s))
    return readings


def floor_camera(path):
    """Alcaras's trace of optical flow: times, values, and the time of each compression."""
    values = np.loadtxt(path, delimiter=",", usecols=0)
    with path.with_name(path.name.replace("BUV", "GT")).open() as file:
        marks = [index for index, row in enumerate(csv.reader(file)) if row[-1] == "Compression"]
    return np.arange(len(values)) / FLOOR_RATE_HZ, values, np.array(marks) / FLOOR_RATE_HZ


def manikin(path):
    table = np.loadtxt(path, delimiter=",", skiprows=4, usecols=range(4))
    return (table[:, 0] - table[0, 0]) / 1000, table[:, 1:]


def repetitions(folder):
    """Each clip of QUVA Repetition, with its cycles a minute."""
    cycles = json.loads((folder / "cycles.json").read_text())
    ends = {folder / name: [s for s in ends_s if s <= 20] for name, ends_s in cycles.items()}
    return {path: 60 * (len(s) - 1) / (s[-1] - s[0]) for path, s in ends.items()}
