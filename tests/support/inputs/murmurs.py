"""Patients' heart sounds, sounds that are no heart, and what a call does to both."""

import csv

import av
import numpy as np
from scipy import signal

from tests.support.inputs import patients
from vital_signs.files.recording import Recording
from vital_signs.files.source import Sensor

RATE_HZ = 8000
CODECS = {"G.711": "pcm_mulaw", "Opus": "libopus"}


def sound(path):
    """Times, and one column."""
    blocks = list(Recording(path, [Sensor.SOUND]).blocks(Sensor.SOUND))
    return np.concatenate([b.times_s for b in blocks]), np.concatenate([b.values for b in blocks])


def cinc2016(folder):
    """Liu and others, 2016: each file, and when each of its marked S1s starts."""
    with (folder / "marks.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["sound"] == "S1"]
    for path in sorted(folder.glob("*.wav")):
        yield path, np.array([float(r["start_s"]) for r in rows if r["record"] == path.stem])


def timed(samples, rate_hz=RATE_HZ):
    return np.arange(len(samples)) / rate_hz, samples[:, None]


def at_8_khz(stream):
    times_s, values = stream
    rate_hz = round(1 / np.diff(times_s).mean())
    samples = signal.resample_poly(values[:, 0] - values.mean(), RATE_HZ, rate_hz)
    return 0.5 * samples / np.abs(samples).max()


def through_microphone(stream):
    """Simulated: a phone's microphone loses the bass below 100 Hz, and adds hiss."""
    bass_cut = signal.butter(2, 100, "highpass", fs=RATE_HZ, output="sos")
    samples = signal.sosfilt(bass_cut, at_8_khz(stream))
    hiss = np.random.default_rng(0).normal(0, 0.1 * samples.std(), len(samples))
    return timed(samples + hiss)


def through_codec(stream, name):
    """Really encoded and decoded."""
    encoder, decoder = av.CodecContext.create(name, "w"), av.CodecContext.create(name, "r")
    for codec in (encoder, decoder):
        codec.sample_rate, codec.layout = RATE_HZ, "mono"
    encoder.format = "s16"
    if name == "libopus":
        encoder.bit_rate, encoder.options = 24000, {"application": "voip"}
    pcm = (32767 * at_8_khz(stream)).astype("<i2")
    frame = av.AudioFrame.from_ndarray(pcm[None], "s16", "mono")
    frame.sample_rate, frame.pts = RATE_HZ, 0
    packets = [*encoder.encode(frame), *encoder.encode(None)]
    frames = [piece for packet in packets for piece in decoder.decode(packet)]
    samples = np.concatenate([piece.to_ndarray()[0] for piece in frames]).astype(float)
    return timed(samples, frames[0].sample_rate)


def ticking(per_minute, pitch_hz, length_s, kind="pip", echo_s=0, noise=0.003, seconds=10, seed=0):
    """Simulated. A pip is a tone, a gated one starts and stops dead, a knock rings and dies away,
    a click is a burst of noise, and a tick-tock is a knock whose every other stroke is lower."""
    random = np.random.default_rng(seed)
    after_s = np.arange(round(length_s * RATE_HZ)) / RATE_HZ
    tone, dying = np.sin(2 * np.pi * pitch_hz * after_s), np.exp(-5 * after_s / length_s)
    stroke = {
        "pip": tone * signal.windows.tukey(len(tone), 0.3),
        "gated": tone,
        "click": random.normal(0, 0.5, len(tone)) * dying,
    }.get(kind, tone * dying)
    tock = 0.7 * np.sin(1.6 * np.pi * pitch_hz * after_s) * dying if kind == "tick-tock" else stroke
    samples = np.zeros((seconds + 1) * RATE_HZ)
    for number, at_s in enumerate(np.arange(random.uniform(0, 0.4), seconds, 60 / per_minute)):
        samples[round(at_s * RATE_HZ) :][: len(stroke)] += tock if number % 2 else stroke
    if echo_s:
        count = round(echo_s * RATE_HZ)
        room = random.normal(size=count) * 1e-3 ** (np.arange(count) / count)
        samples += signal.fftconvolve(samples, room / np.linalg.norm(room))[: len(samples)]
    samples = samples[: seconds * RATE_HZ] / np.abs(samples).max()
    return timed(0.5 * samples + random.normal(0, noise, len(samples)))


def machines(count, seed=0):
    """Simulated clocks, metronomes and clicks, of every pitch that a small thing makes."""
    random = np.random.default_rng(seed)
    for number in range(count):
        yield ticking(
            random.uniform(40, 220),
            np.exp(random.uniform(np.log(200), np.log(3500))),
            np.exp(random.uniform(np.log(0.003), np.log(0.12))),
            ("pip", "gated", "knock", "click", "tick-tock")[number % 5],
            random.choice([0, 0.2, 0.6]),
            random.choice([0, 0.0003, 0.01]),
            seed=seed + number,
        )


def alternating(bpm, softer, s2, seconds=10, seed=0):
    """Simulated: a fast heart whose every other beat is `softer` times as loud."""
    s1_s, ejection_s = patients.beats(bpm, seconds, seed), min(0.17, 30 / bpm)
    (times_s, strong), (_, weak) = (
        patients.heart(bpm, seconds, 2000, seed + first, s1_s[first::2], ejection_s, s2)
        for first in (0, 1)
    )
    return times_s, strong + softer * weak


def fibrillating(bpm, seconds, seed=0):
    """Simulated: when each S1 comes, with intervals that scatter by a fifth."""
    intervals_s = 60 / bpm * np.exp(np.random.default_rng(seed).normal(0, 0.2, 5 * seconds))
    return np.cumsum(np.maximum(intervals_s, 0.3)) - 0.5
