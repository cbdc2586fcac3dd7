"""Beats that should be there and are not: a pulse that is lost, or a finger that never shows one.

Neither proves that the heart has stopped, since a finger pressed hard looks the same. Both are
reasons to check the patient, so neither may come from a finger that has left or is moving.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import ndimage

from vital_signs.ppg.beats import RATE_HZ, find_beats
from vital_signs.ppg.template import Template, smoothed
from vital_signs.reading import Samples
from vital_signs.trace import Trace

_LOST_S, _LOST_BEATS = 4.0, 2.5  # With no beat for the longer of these, a pulse is lost.
_UNFOUND_S = 10.0
_FADING_S = 0.8  # What is left of a beat after its upstroke.
_LOOK_BACK_S = 20.0
_QUIET, _MOVING = 0.55, 1.5  # Of the swing that the beats gave.
_TRACE, _TRACE_EVIDENCE = 0.08, 2.5  # Beats this small and this plain show that the pulse goes on.
_REMNANT, _REMNANT_S = 0.2, 30.0  # So small a wave, so soon after a pulse, is not that pulse.
_MAX_SHIFT = 0.2  # Of the brightest colour. A greater change is a finger that has left.
_MAX_STIR = 0.015  # Of the brightest colour, in any second. A still finger swings less.
_MAX_JOLT = 4  # A sensor has no such scale, so its liveliest second is held against its usual one.
_SATURATED = 254
_SECOND = round(RATE_HZ)


class Absence(Enum):
    LOST = "lost"
    UNFOUND = "unfound"


@dataclass(frozen=True)
class _Pulse:
    template: Template
    channel: int
    swings: Samples  # Of each channel.
    slope_swing: float


class Watch:
    """Follows one finger from one reading to the next, however far apart those are."""

    def __init__(self) -> None:
        self.last_beat_s = -np.inf
        self._pulse: _Pulse | None = None
        self.absence: Absence | None = None
        self._levels = np.empty(0)
        self._doubted_s = -np.inf

    @property
    def fresh_from_s(self) -> float:
        """Beats from before a loss cannot vouch for what has come since."""
        return self.last_beat_s + _FADING_S if self.absence is Absence.LOST else -np.inf

    @property
    def knows_pulse(self) -> bool:
        return self._pulse is not None

    def doubt_finger(self, time_s: float) -> None:
        """The picture is not surely a finger's, so only a pulse can show that it is one."""
        self._doubted_s = time_s
        if self.absence is Absence.UNFOUND:
            self.absence = None

    def saw(
        self, trace: Trace, from_s: float, channel: int, template: Template, sure: bool
    ) -> None:
        """Beats were found since that time."""
        times_s, levels = trace.even(from_s)
        waves = smoothed(levels)
        at = np.union1d(template.beats_in(waves[channel]), template.upstrokes_in(waves[channel]))
        if not len(at):
            return
        self.last_beat_s, self.absence = float(times_s[at[-1]]), None
        if sure or self._pulse is not None:
            beating = waves[:, : max(at[-1], _SECOND)]
            span = max(_SECOND, round(template.period))
            swings = np.median(_swings(beating, span), axis=1)
            slope_swing = np.median(_swings(np.gradient(beating[channel]), span))
            self._pulse = _Pulse(template, channel, swings, float(slope_swing))
            self._levels = levels[:, at[-1]]

    def is_remnant(self, trace: Trace, channel: int) -> bool:
        """Whether what now looks like beats is only ripple that the real ones used to hide."""
        if self._pulse is None or trace.last_s - self.last_beat_s > _REMNANT_S:
            return False
        wave = smoothed(trace.even(trace.last_s - _LOST_S)[1][channel])
        return bool(np.median(_swings(wave, _SECOND)) < _REMNANT * self._pulse.swings[channel])

    def follow(self, trace: Trace, settled_s: float) -> None:
        """Brings a known pulse up to date: its last beat, and whether it has been lost."""
        if self._pulse is None:
            return
        from_s = max(self.last_beat_s - _LOST_S, trace.last_s - _LOOK_BACK_S, settled_s)
        times_s, levels = trace.even(from_s)
        if len(times_s) < _SECOND:
            return
        if self._has_left(levels):
            self._pulse, self.absence, self._doubted_s = None, None, trace.last_s
        else:
            self._follow(self._pulse, times_s, levels)

    def saw_nothing(self, trace: Trace, settled_s: float) -> None:
        """There was not even a hint of beats."""
        since_s = max(settled_s, self._doubted_s, self.last_beat_s)
        has_waited = self._pulse is None and trace.last_s - since_s >= _UNFOUND_S - 0.1
        if has_waited and _is_still(trace.even(trace.last_s - _UNFOUND_S)[1]):
            self.absence = Absence.UNFOUND

    def _has_left(self, levels: Samples) -> bool:
        if len(levels) == 1:
            return False
        shift = np.abs(np.median(levels[:, -_SECOND // 2 :], axis=1) - self._levels).max()
        if shift > _MAX_SHIFT * self._levels.max():
            return True
        if self.absence is Absence.LOST:  # A finger's colour drifts once its blood is still.
            self._levels = levels[:, -1]
        return False

    def _follow(self, pulse: _Pulse, times_s: Samples, levels: Samples) -> None:
        waves, period_s = smoothed(levels), pulse.template.period / RATE_HZ
        wave = waves[pulse.channel]
        found = (pulse.template.beats_in(wave), pulse.template.upstrokes_in(wave))
        run = 2 if self.absence is None else 3  # Noise can pass for one beat.
        last_s = max(_end_of_run(times_s[at], run, run * period_s) for at in found)
        if last_s > self.last_beat_s + period_s / 2:
            self.last_beat_s, self.absence = last_s, None
        if len(levels) > 1 and levels[pulse.channel, -_SECOND:].min() > _SATURATED:
            return
        wait_s = max(_LOST_S, _LOST_BEATS * period_s)
        after, span = times_s > self.last_beat_s + _FADING_S, round((wait_s - _FADING_S) * RATE_HZ)
        lull = None if self.absence else _lull(pulse, waves[:, after], span)
        if lull is not None and not _has_small_beats(pulse, levels[:, after][:, lull]):
            self.absence = Absence.LOST


def _end_of_run(at_s: Samples, count: int, within_s: float) -> float:
    """The last of these times that ends a run of `count` within so long."""
    ends_s = at_s[count - 1 :]
    return float(ends_s[ends_s - at_s[: len(ends_s)] < within_s].max(initial=-np.inf))


def _swings(waves: Samples, span: int) -> Samples:
    """The root mean square around each sample."""
    return np.asarray(np.sqrt(ndimage.uniform_filter1d(waves**2, span).clip(0)))


def _lull(pulse: _Pulse, waves: Samples, span: int) -> slice | None:
    """A stretch at least that long that is too quiet to hide the beats."""
    wave, swing = waves[pulse.channel], pulse.swings[pulse.channel] + 1e-30
    if len(wave) < span:
        return None
    # Drift swells the wave and noise swells its slope, but beats would swell both.
    loudness = np.minimum(
        _swings(wave, span) / swing,
        _swings(np.gradient(wave), span) / (pulse.slope_swing + 1e-30),
    )
    stir = (_swings(waves, span) / pulse.swings.clip(min=swing)[:, None]).max(axis=0)
    is_lull = (loudness < _QUIET) & (stir < _MOVING)
    starts = np.flatnonzero(is_lull[span // 2 :][: len(wave) - span + 1])
    return slice(starts[0], starts[-1] + span) if len(starts) else None


def _has_small_beats(pulse: _Pulse, levels: Samples) -> bool:
    """A finger that presses harder shrinks its beats, and often in one colour more than another."""
    template, wave = pulse.template, smoothed(levels[pulse.channel])
    due = (len(wave) - len(template.shape)) / template.period
    if len(template.beats_in(wave, _TRACE)) >= max(1.5, due / 2):
        return True
    bpm = 60 * RATE_HZ / template.period
    each = (
        find_beats(trace, _TRACE * swing + 1e-30, near_bpm=bpm)
        for trace, swing in zip(levels, pulse.swings, strict=True)
    )
    return any(beats is not None and beats.evidence > _TRACE_EVIDENCE for beats in each)


def _is_still(levels: Samples) -> bool:
    swings = _swings(smoothed(levels), _SECOND)
    if len(levels) == 1:
        usual = max(np.median(swings), np.median(np.abs(np.diff(levels))))
        return bool(swings.max() <= _MAX_JOLT * usual + 1e-9 * np.abs(levels).max())
    return bool(swings.max() < _MAX_STIR * levels.mean(axis=1).max())
