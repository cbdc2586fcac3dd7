"""How much echo is cancelled in a simulated room, and what becomes of the sounds in that room.

Run with `python -m benchmarks.echo`.
"""

import itertools
import time

import numpy as np
from scipy import signal

from benchmarks.tables import repeated
from caller_agent.hardware import sound
from control_protocol import tones
from tests.support.inputs.rooms import FRAME, RATE_HZ, Room, decibels, gasps, speech

SECONDS, SETTLED_S, RUNS = 20, 5, 3
SILENCE = np.zeros(SECONDS * RATE_HZ)
BEAT = np.resize(np.frombuffer(tones.cpr_beat(), "<i2"), len(SILENCE)).astype(float)
MURMUR = np.random.default_rng(0).normal(0, 100, len(SILENCE))
TURNS = np.abs(np.arange(len(SILENCE)) / RATE_HZ % 3 - 1.9) < 0.9
ROOMS = {
    "Loudspeaker, echo 3 dB under the voice": {},
    "Echo 6 dB over the voice": {"gain": 2},
    "A voice 14 dB quieter": {"loudness": 0.2},
    "A speaker that clips": {"clips_at": 6000},
    "A sound card 200 ms slow": {"delay_s": 0.2},
    "Clocks 100 ppm apart": {"drift": 1e-4},
}


def run(far, near, seed, cancels=True, loudness=1, **room):
    room = Room(seed=seed, **room)
    if cancels:
        sound.cancel_echo(room.microphone, room.speaker, print)
    spent_s = []

    def capture():
        began_s = time.thread_time()
        pcm = room.microphone.read()
        spent_s.append(time.thread_time() - began_s)
        return pcm

    return *room.run(room.speaker.write, capture, loudness * far, near), sum(spent_s) / SECONDS


def echoes(seed):
    cases = {"Baseline: no canceller": {"cancels": False}} | ROOMS
    for name, how in cases.items():
        heard, sent, share = run(speech(SECONDS), SILENCE, seed, **how)
        parts = (slice(SETTLED_S * RATE_HZ), slice(SETTLED_S * RATE_HZ, None))
        yield name, *(decibels(heard[part], sent[part]) for part in parts), share


def kept(sent, near):
    """How much of the near sound is in what is sent, in each 100 ms of it."""
    lag = signal.correlate(sent, near)[len(near) - 1 :][: 5 * FRAME].argmax()
    sent, near = (x[: len(near) - 5 * FRAME].reshape(-1, 5 * FRAME) for x in (sent[lag:], near))
    energies = (near**2).sum(axis=1)
    loud = energies > energies.mean() / 10
    # Bin by bin, because the library's high-pass filter turns the phase.
    sent, near = (np.abs(np.fft.rfft(x[loud])) for x in (sent, near))
    gains_db = 10 * np.log10((np.minimum(sent, near) ** 2).sum(axis=1) / (near**2).sum(axis=1))
    return np.median(gains_db), np.mean(gains_db < -10)


def double_talk(seed):
    later = np.arange(len(SILENCE)) > SETTLED_S * RATE_HZ
    voice, breath = speech(SECONDS, other=True) * later, gasps(SECONDS, seed=seed) * later
    cases = {
        "Baseline: gasps, no canceller": (speech(SECONDS), breath, {"cancels": False}),
        "Gasps, speaker silent": (SILENCE, breath, {}),
        "Gasps, speaker playing room noise": (MURMUR, breath, {}),
        "Gasps, 0.2 s after the speaker's speech": (speech(SECONDS) * TURNS, breath, {}),
        "Gasps, during the CPR beat": (BEAT, breath, {}),
        "Gasps, during the beat and room noise": (BEAT + MURMUR, breath, {}),
        "Gasps, during the speaker's speech": (speech(SECONDS), breath, {}),
        "Speech, during the CPR beat": (BEAT, voice, {}),
        "Speech, during a headset's speech": (speech(SECONDS), voice, {"gain": 0.01}),
        "Speech, during the speaker's speech": (speech(SECONDS), voice, {}),
    }
    for name, (far, near, how) in cases.items():
        yield name, *kept(run(far, near, seed, **how)[1], near)


def main():
    seeds = itertools.count()
    forms = {f"First {SETTLED_S} s, dB": ".0f", "After that, dB": ".0f", "CPU": ".1%"}
    repeated("Echo removed", forms, lambda: echoes(next(seeds)), RUNS)
    forms = {"Median change, dB": ".1f", "Time more than 10 dB down": ".0%"}
    repeated("The room's own sounds", forms, lambda: double_talk(next(seeds)), RUNS)


if __name__ == "__main__":
    main()
