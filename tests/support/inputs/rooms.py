"""Sounds for a speaker to play, and a simulated room to play them in."""

import functools
import wave
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import signal

from caller_agent.hardware import sound
from tests.support import program

RATE_HZ, FRAME = sound.RATE_HZ, sound.FRAME_BYTES // 2


@functools.cache
def _greeting():
    sounds = Path(program("linphonec")).resolve().parents[1] / "share/sounds/linphone"
    with wave.open(str(sounds / "hello16000.wav")) as wav:
        return np.frombuffer(wav.readframes(wav.getnframes()), "<i2").astype(float)


def speech(seconds, other=False):
    """Linphone's spoken greeting, looped. The `other` voice is the same one, slowed and deeper."""
    voice = signal.resample_poly(_greeting(), 5, 4)[2 * RATE_HZ :] if other else _greeting()
    return np.resize(voice, round(seconds * RATE_HZ))


def gasps(seconds, level=300, seed=0):
    """Simulated: a second of rasping noise in every three, 19 dB under the speech."""
    time_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    noise = np.random.default_rng(seed).normal(size=len(time_s))
    rasp = signal.lfilter(*signal.butter(2, (100, 2000), "band", fs=RATE_HZ), noise)
    rasp *= 1 + 0.7 * np.sin(2 * np.pi * 35 * time_s)
    return level * rasp / rasp.std() * (time_s % 3 < 1)


def as_pcm(samples):
    return np.clip(samples, -32768, 32767).astype("<i2").tobytes()


def decibels(samples, against):
    return 10 * np.log10(np.sum(np.square(samples)) / np.sum(np.square(against)))


class Cards(dict):
    """Real device classes, whose callbacks are kept here by kind for the test to call."""

    def __init__(self):
        def open_stream(kind, name, callback):
            self[kind] = callback
            return mock.Mock(latency=0.0)

        with mock.patch.object(sound, "_open_stream", open_stream):
            self.microphone, self.speaker = sound.DeviceMicrophone(None), sound.DeviceSpeaker(None)


class Room(Cards):
    """The speaker reaches the microphone after `delay_s`, and rings for 0.3 s (RT60)."""

    def __init__(self, gain=0.7, delay_s=0.06, clips_at=32767, drift=0.0, seed=0):
        super().__init__()
        self._random, self._clips_at, self._drift = np.random.default_rng(seed), clips_at, drift
        taps = np.arange(RATE_HZ // 4)
        response = 0.05 * self._random.normal(size=len(taps)) * np.exp(-6.9 * taps / RATE_HZ / 0.3)
        response[0] = 1
        self._response = gain * response / np.linalg.norm(response)
        self._delay = round(delay_s * RATE_HZ)

    def run(self, play, capture, far, near):
        """Plays `far` and captures, frame by frame. Gives what was heard, and what was sent."""
        air, heard, sent = np.zeros(len(far) + RATE_HZ), [], []
        for at in range(0, len(far) - FRAME + 1, FRAME):
            play(as_pcm(far[at : at + FRAME]))
            self["speaker"](buffer := bytearray(sound.FRAME_BYTES))
            played = np.frombuffer(buffer, "<i2").clip(-self._clips_at, self._clips_at)
            echo = signal.fftconvolve(played.astype(float), self._response)
            air[at + self._delay :][: len(echo)] += echo
            heard.append(self._hear(air, at) + near[at : at + FRAME])
            self["microphone"](as_pcm(heard[-1]))
            sent.append(np.frombuffer(capture(), "<i2"))
        return np.concatenate(heard), np.concatenate(sent).astype(float)

    def _hear(self, air, at):
        """By a clock that runs fast by `drift`."""
        whole, part = np.divmod((at + np.arange(FRAME)) * (1 - self._drift), 1)
        taps = np.arange(-15, 17)
        weights = np.sinc(taps - part[:, None]) * np.cos(np.pi * (taps - part[:, None]) / 32) ** 2
        echo = (air[whole.astype(int)[:, None] + taps] * weights).sum(axis=1)
        return echo + self._random.normal(0, 10, FRAME)
