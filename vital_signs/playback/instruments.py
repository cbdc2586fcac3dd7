"""The estimators, set up to take blocks from recordings."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from vital_signs.breathing import chest, pulse_breathing
from vital_signs.files.source import Block, Sensor
from vital_signs.heart import heart_sounds
from vital_signs.ppg import fingertip
from vital_signs.pressure import estimator
from vital_signs.pressure.estimator import PressureEstimator
from vital_signs.reading import Reading

Feed = Callable[[Block], None]


@dataclass(frozen=True)
class Instrument:
    feeds: list[Feed]  # One for each recording's stream.
    read: Callable[[float], Reading]


@dataclass(frozen=True)
class Design:
    """How to make an instrument that looks back over a given span, and which spans suit it."""

    make: Callable[[float], Instrument]
    span_s: float
    min_span_s: float
    needs_s: float  # The shortest recording that can give a number.
    min_answered: float = 0.25  # The share of a long stretch that must, for the stretch to.


def pulse() -> Design:
    def make(span_s: float) -> Instrument:
        finger = fingertip.FingertipPulse(span_s)
        return Instrument([_to_finger(finger)], finger.read)

    return Design(make, fingertip.WINDOW_S, 6, fingertip.MIN_WINDOW_S + fingertip.SETTLE_S)


def breathing(sensor: Sensor, with_belly: bool = False) -> Design:
    def from_pulse(span_s: float) -> Instrument:
        finger = fingertip.FingertipPulse()
        return Instrument([_to_finger(finger)], pulse_breathing.PulseBreathing(finger, span_s).read)

    def from_chest(span_s: float) -> Instrument:
        upper, lower = chest.ChestBreathing(span_s), chest.ChestBreathing(span_s)
        feeds = [_to(upper), _to(lower)][: 1 + with_belly]
        return Instrument(feeds, lambda now_s: chest.against_belly(upper.read(now_s), upper, lower))

    if sensor is Sensor.MOTION:
        return Design(from_chest, pulse_breathing.WINDOW_S, chest.WINDOW_S, chest.WINDOW_S)
    least_s = pulse_breathing.MIN_WINDOW_S + fingertip.SETTLE_S
    return Design(from_pulse, pulse_breathing.WINDOW_S, least_s, least_s)


def heart() -> Design:
    def make(span_s: float) -> Instrument:
        sounds = heart_sounds.HeartSounds(span_s)
        return Instrument([_to(sounds)], sounds.read)

    return Design(make, heart_sounds.WINDOW_S, 5, heart_sounds.MIN_WINDOW_S)


def pressure(patient: PressureEstimator, method: str) -> Design:
    """The patient's calibration carries over from one recording to the next."""

    def make(span_s: float) -> Instrument:
        patient.start_over()
        sounds, heard_to_s = heart_sounds.HeartSounds(), 0.0

        def listen(now_s: float) -> None:
            nonlocal heard_to_s
            patient.add_sounds(*heart_sounds.timings(sounds.read(now_s), now_s))
            heard_to_s = now_s

        def hear(block: Block) -> None:
            sounds.add_samples(block.times_s, block.values)
            if block.times_s[-1] > heard_to_s + heart_sounds.WINDOW_S / 2:
                listen(block.times_s[-1])

        def read(now_s: float) -> Reading:
            listen(now_s)
            return patient.read(now_s, method)

        return Instrument([_to_finger(patient.finger), hear][: 1 + by_sound], read)

    by_sound = method == estimator.TRANSIT
    design = Design(make, estimator.WINDOW_S, estimator.WINDOW_S, 15 if by_sound else 8)
    return replace(design, span_s=6, min_answered=0) if method == estimator.CUFF else design


def _to(taker: chest.ChestBreathing | heart_sounds.HeartSounds) -> Feed:
    return lambda block: taker.add_samples(block.times_s, block.values)


def _to_finger(finger: fingertip.FingertipPulse) -> Feed:
    def feed(block: Block) -> None:
        if block.colour is None:
            finger.add_samples(block.times_s, block.values)
        else:
            finger.add(float(block.times_s[0]), block.colour)

    return feed
