"""Recordings of chest compressions, and simulated rescuers, cameras and walkers."""

import csv
import json
from fractions import Fraction

import av
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from caller_agent.hardware import simulated_rescuer
from vital_signs.compressions.meter import CompressionMeter
from vital_signs.files.recording import Recording
from vital_signs.files.source import Block, Sensor
from vital_signs.playback import windows
from vital_signs.playback.compressions import SENSORS, compressions

FLOOR_RATE_HZ = 30
SIZE = (320, 240)
MAX_INTERVAL_S = 1.5  # A longer one is a stop for breaths.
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


def floor_windows(times_s, values, marks_s, window_s):
    """Each window's result, with the rate of the compressions marked in it: NaN if under three."""
    design = compressions(Sensor.MOTION_TRACE, in_windows=True)
    for result in windows.measure(design, [iter([Block(times_s, values[:, None])])], window_s):
        gaps_s = np.diff(marks_s[(marks_s >= result.start_s) & (marks_s < result.end_s)])
        gaps_s = gaps_s[gaps_s < MAX_INTERVAL_S]
        yield result, 60 / gaps_s.mean() if len(gaps_s) >= 2 else np.nan


def whole(path):
    """The one reading that `firstminute measure compressions` gives for a file."""
    recording = Recording(path, SENSORS)
    sensor = recording.sensors[0]
    return next(windows.measure(compressions(sensor), [recording.blocks(sensor)], None)).reading


def frame_times(length_s, rate_hz=15, lost=0.0, seed=0):
    random = np.random.default_rng(seed)
    times_s = np.arange(0, length_s, 1 / rate_hz)
    times_s += random.uniform(0, 0.2 / rate_hz, len(times_s))
    return times_s[random.random(len(times_s)) >= lost]


def rescuer(per_min, stops_s=np.inf):
    """A simulated scene: the picture at any time."""
    return lambda time_s: simulated_rescuer.draw(min(time_s, stops_s), per_min, SIZE)


def still(pixels):
    image = Image.fromarray(pixels).resize(SIZE)
    return lambda time_s: image


def footage(path):
    shots = [(time_s, frame.to_image().resize(SIZE)) for time_s, frame in frames_of(path)]
    times_s = np.array([time_s for time_s, _ in shots])
    return lambda time_s: shots[np.abs(times_s - time_s).argmin()][1]


def _wander(random, smooth_s):
    """A smooth random course of unit size."""
    course = ndimage.gaussian_filter1d(random.normal(size=6000), 100 * smooth_s, mode="wrap")
    course /= course.std()
    return lambda time_s: np.interp(100 * time_s, np.arange(6000), course, period=6000)


def viewed(image, right=0.0, down=0.0, roll=0.0, zoom=1.0, nearer=(0.0, 0.0)):
    """Shifts are shares of the height. The bottom row, being nearer, shifts by `nearer` more."""
    width, height = image.size
    cos, sin = np.cos(roll) / zoom / 1.25, np.sin(roll) / zoom / 1.25
    turn = np.array([[cos, nearer[0] - sin], [sin, cos + nearer[1]]])
    centre = np.array([width, height]) / 2
    origin = centre - turn @ centre + height * (np.array([right, down]) + np.divide(nearer, 2))
    terms = np.column_stack([turn, origin]).ravel()
    return image.transform(image.size, Image.Transform.AFFINE, terms, Image.Resampling.BILINEAR)


def hand_held(scene, shake=0.004, seed=0):
    """Simulated tremor, of that share of the height, and a slow drift three times as large."""
    random = np.random.default_rng(seed)
    courses = [(_wander(random, 0.12), _wander(random, 1)) for _ in range(3)]
    return lambda time_s: viewed(
        scene(time_s), *(shake * (quick(time_s) + 3 * slow(time_s)) for quick, slow in courses)
    )


def walking(scene, near=None, seed=0):
    """A simulated walker's view, with a gait drawn at random. `near` is a thing close by."""
    random = np.random.default_rng(seed)
    step_hz, bob = random.uniform(80, 150) / 60, np.exp(random.uniform(np.log(0.003), np.log(0.04)))
    sway, roll, floor, surge = bob * random.uniform(0, (1, 1, 1.5, 0.5))
    forward, parallax = random.uniform((0, 1.5), (0.04, 4))
    phases, stray = random.uniform(0, 2 * np.pi, 3), _wander(random, 1)
    outline = Image.new("L", SIZE)
    left, top = random.uniform((30, 60), (150, 120))
    ImageDraw.Draw(outline).ellipse((left, top, left + 140, top + 110), 255)

    def view(time_s):
        turn = 2 * np.pi * step_hz * time_s + 0.3 * stray(time_s)
        down = np.sin(turn) + 0.2 * np.sin(2 * turn + phases[0])
        right, rolled = np.sin(turn / 2 + phases[1]), roll * np.sin(turn / 2 + phases[2])
        grown = forward * time_s + surge * np.cos(turn)
        nearer = (floor * right / 2, floor * down)
        image = viewed(scene(time_s), sway * right, bob * down, rolled, 1 + grown, nearer)
        if near is not None:
            thing = near(time_s).copy()
            thing.putalpha(outline)
            moved = (parallax * sway * right, parallax * bob * down, rolled, 1 + 1.5 * grown)
            thing = viewed(thing, *moved)
            image.paste(thing, mask=thing)
        return image

    return view


LIGHTS = ("flicker", "beacon", "lamp", "two lamps", "bands")


def lit(scene, kind, per_min=110):
    """A still scene under a simulated light that comes and goes."""
    y, x = np.indices(SIZE[::-1])[..., None]

    def view(time_s):
        turn = 2 * np.pi * per_min * time_s / 60
        pixels, on = np.asarray(scene(time_s), np.float32), np.sin(turn) > 0
        if kind == "flicker":
            pixels = pixels * (0.8 + 0.2 * np.sin(turn))
        elif kind == "beacon":
            pixels = pixels * (0.6 + 0.8 * on * np.exp(-((x - 60) ** 2 + (y - 80) ** 2) / 9000))
        elif kind == "bands":  # A rolling shutter under mains light.
            pixels = pixels * (0.85 + 0.15 * np.sin(turn + y / 15))
        else:
            centre = 200 if on else 120 if kind == "two lamps" else -99
            pixels = np.where(np.hypot(x - centre, y - 90) < 22, 255, pixels)
        return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))

    return view


def filmed(scene, times_s, codec="libx264", noise=2.0, **coding):
    """With a sensor's noise, and through a real codec."""
    random = np.random.default_rng(0)
    grain = random.normal(0, noise, (2 * SIZE[1], SIZE[0], 1)).round().astype(np.int16)

    def shot(time_s):
        noisy = np.asarray(scene(time_s)) + grain[random.integers(SIZE[1]) :][: SIZE[1]]
        return time_s, noisy.clip(0, 255).astype(np.uint8)

    return coded(map(shot, times_s), codec, **coding)


def pushes(per_min, times_s, weak=1.0, rebound=0.0, seed=0):
    """Simulated depth, from 0 to 1. Every other push is `weak`; a `rebound` follows each."""
    turns = per_min * times_s / 60 + 0.04 * _wander(np.random.default_rng(seed), 0.7)(times_s)
    within, length = turns % 1, 0.6 if rebound else min(1, per_min / 80)
    depth = np.sin(np.pi * np.minimum(within / length, 1)) ** 2 * np.where(turns % 2 < 1, 1, weak)
    return depth + rebound * np.sin(np.pi * np.maximum(within - 0.6, 0) / 0.4) ** 2


def accelerations(place_m, length_s, rate_hz=50, seed=0):
    """Times, and rows in g, from a tilted phone. `place_m` gives rows of forward, left and up."""
    random = np.random.default_rng(seed)
    fine_s = np.arange(0, length_s, 0.002)
    smooth = ndimage.gaussian_filter1d(place_m(fine_s), 8, axis=0, mode="nearest")
    felt_g = np.gradient(np.gradient(smooth, 0.002, axis=0), 0.002, axis=0) / 9.81 + (0, 0, 1)
    times_s = frame_times(length_s - 0.1, rate_hz, seed=seed)
    rows = felt_g[np.searchsorted(fine_s, times_s)] @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    return times_s, rows + random.normal(0, 0.01, rows.shape)


def pushed(per_min, depth_m=0.05, stops_s=np.inf, **manner):
    def place_m(times_s):
        depth = pushes(per_min, np.minimum(times_s, stops_s), **manner)
        return np.outer(depth_m * depth, (0.15, 0.05, -1))

    return place_m


def carried(running=False, seed=0):
    """A simulated phone on a walker's or runner's trunk: it bobs, surges and sways."""
    random = np.random.default_rng(seed)
    lows, highs = ((150, 0.06), (180, 0.1)) if running else ((90, 0.025), (130, 0.05))
    per_min, bob_m = random.uniform(lows, highs)
    surge_m, sway_m = random.uniform((0.01, 0.015), (0.03, 0.03 if running else 0.06))
    stray = _wander(random, 1)

    def place_m(times_s):
        turn = 2 * np.pi * per_min * times_s / 60 + 0.2 * stray(times_s)
        ways = [surge_m * np.cos(turn), sway_m * np.sin(turn / 2), bob_m * np.sin(turn)]
        return np.column_stack(ways) / 2

    return place_m
