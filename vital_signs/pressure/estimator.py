"""One patient's pressure by each method, from a finger's trace, heart sounds and a cuff reading."""

import functools
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from vital_signs.ppg.beats import RATE_HZ
from vital_signs.ppg.fingertip import FingertipPulse, Found, NotFound
from vital_signs.pressure import cuff, formulas, network, shape, transit
from vital_signs.pressure.formulas import Body, Child, Pressures
from vital_signs.reading import Detail, Reading, Sign
from vital_signs.reasons import Cause, Reason, cause_of

WINDOW_S = 20.0
MIN_WINDOW_S = 6.0
CALIBRATION_WAIT_S = 120  # A cuff reading says little about the pressure any later than this.
CUFF_WAIT_S = cuff.MAX_DEFLATION_S + 2 * cuff.MIN_FULL_S
SYSTOLIC_LIMITS, MIN_DIASTOLIC = (50, 260), 25
PULSE_PRESSURE_LIMITS = (10, 130)
# The formulas come from adults at rest. Beyond this, an undescribed patient may well be a baby.
_MAX_UNDESCRIBED_BPM = 135

TRANSIT, CAMERA, CUFF, SHAPE = "transit time", "camera only", "cuff", "pulse shape"
TWO_PHONES = "two phones"  # Transit time, with the sounds from a second device.

NO_SOUNDS = Reason(
    Cause.NO_HEART_SOUNDS,
    "no heart sounds: hold the microphone to the bare chest, left of the breastbone",
)
TOO_FEW = Reason(Cause.GATHERING, "measuring: keep the finger and the microphone still")
OUT_OF_STEP = Reason(
    Cause.SOUNDS_OUT_OF_STEP,
    "the heart sounds and the pulse do not line up: keep both still, on one person",
)
NO_CLEAN_BEATS = Reason(
    Cause.RAGGED_BEATS, "the beats are too ragged: keep still and press more lightly"
)
NEEDS_BODY = "this method needs the patient's age, height and weight"
NEEDS_CUFF_READING = "this method needs one cuff reading to calibrate it"
NEEDS_CUFF = "this needs a cuff on the finger's arm, and the pressure that it is pumped to"
CUFF_TOO_LONG = Reason(
    Cause.CUFF_ON_TOO_LONG, "the pulse did not come back under the cuff: take the cuff off"
)
IMPLAUSIBLE = "the result is outside what this method can tell: use a cuff"
NO_DIASTOLIC = "the diastolic needs age, height, weight and a clear S2, or a cuff reading"
NOT_FOR_CHILDREN = "the formulas hold only for adults: for a child, use a cuff of the child's size"
MAY_BE_A_CHILD = (
    "the pulse is fast enough to be a baby's, and the formulas hold only for adults: "
    "use a cuff, or for an adult enter the age, height and weight"
)

# How far either side of an estimate its range goes; docs/methods.md says why.
UNCALIBRATED_MARGINS, CALIBRATED_MARGINS = Pressures(40, 25), Pressures(20, 15)
#: These were tested and did not reliably beat a constant guess, so consoles hide them unless asked.
EXPERIMENTAL = (CAMERA, SHAPE)


@dataclass(frozen=True)
class _Raw:
    """What a method says before calibration."""

    systolic: float
    diastolic: float | None
    quality: float
    details: dict[str, Detail] = field(default_factory=dict)


class PressureEstimator:
    def __init__(self, body: Body | Child | None = None) -> None:
        self.finger = FingertipPulse()
        self.describe(body)
        self._s1_s: deque[float] = deque(maxlen=400)
        self._ejection_ms: float | None = None
        self._cuff: tuple[cuff.Cuff, float] | None = None
        self._cuff_reading: Pressures | None = None
        self._calibrate_by_s = -np.inf
        self._anchors: dict[str, _Raw] = {}  # What each method said at the cuff reading.
        self._calibrated_beat: tuple[float, float] | None = None  # Its rate and ejection time.

    def start_over(self, finger: FingertipPulse | None = None) -> None:
        """For a new recording of the same patient; the calibration is kept."""
        self.finger, self._ejection_ms = finger or FingertipPulse(), None
        self._s1_s.clear()

    def describe(self, body: Body | Child | None) -> None:
        self._body = body if isinstance(body, Body) else None
        self._is_child = isinstance(body, Child) or (
            body is not None and body.age_years < formulas.ADULT_YEARS
        )

    def add_sounds(self, s1_s: Iterable[float], ejection_ms: float | None) -> None:
        """Times of S1 on the finger's clock. Those already known are passed over."""
        self._ejection_ms = ejection_ms
        for at_s in s1_s:
            if not self._s1_s or at_s > self._s1_s[-1] + 0.2:
                self._s1_s.append(at_s)

    def calibrate(self, reading: Pressures, now_s: float) -> None:
        """Each method is tied to this cuff reading by the next result that it has."""
        self._cuff_reading, self._calibrate_by_s = reading, now_s + CALIBRATION_WAIT_S
        self._anchors, self._calibrated_beat = {}, None

    def deflate(self, used: cuff.Cuff, from_s: float) -> None:
        self._cuff = (used, from_s)

    def read(self, now_s: float, method: str) -> Reading:
        return self.read_each(now_s, [method])[0]

    def read_each(self, now_s: float, methods: Iterable[str]) -> list[Reading]:
        """The beats are found once for them all."""
        find = functools.cache(lambda: self.finger.find(now_s, WINDOW_S, MIN_WINDOW_S))
        return [self._reading(self._measure(now_s, m, find), m, now_s) for m in methods]

    def _reading(self, raw: _Raw | NotFound, method: str, now_s: float) -> Reading:
        sign = Sign("pressure", "mmHg", method)
        experimental = method in EXPERIMENTAL
        if isinstance(raw, NotFound):
            return sign.refused(raw.reason, raw.quality, experimental=experimental)
        systolic, diastolic, calibrated = self._calibrated(raw, method, now_s)
        if not SYSTOLIC_LIMITS[0] <= systolic <= SYSTOLIC_LIMITS[1]:
            return sign.refused(IMPLAUSIBLE, 0, experimental=experimental, **raw.details)
        margins = CALIBRATED_MARGINS if calibrated or method == CUFF else UNCALIBRATED_MARGINS
        details: dict[str, Detail] = {"calibrated": calibrated, "experimental": experimental}
        details |= _with_range("systolic", systolic, margins.systolic)
        if diastolic is not None and _is_plausible(Pressures(systolic, diastolic)):
            details |= _with_range("diastolic", diastolic, margins.diastolic)
        note = NO_DIASTOLIC if diastolic is None else None
        return sign.found(round(systolic), raw.quality, note, **details, **raw.details)

    def _calibrated(self, raw: _Raw, method: str, now_s: float) -> tuple[float, float | None, bool]:
        if self._cuff_reading is None or method == CUFF:
            return raw.systolic, raw.diastolic, False
        if method == CAMERA:  # Its resistance is the calibration.
            return raw.systolic, raw.diastolic, True
        if now_s <= self._calibrate_by_s:
            self._anchors.setdefault(method, raw)
        if (anchor := self._anchors.get(method)) is None:
            return raw.systolic, raw.diastolic, False
        change = raw.systolic - anchor.systolic
        systolic = self._cuff_reading.systolic + change
        if raw.diastolic is not None and anchor.diastolic is not None:
            change = raw.diastolic - anchor.diastolic
        return systolic, self._cuff_reading.diastolic + change, True

    def _measure(
        self, now_s: float, method: str, find: Callable[[], Found | NotFound]
    ) -> _Raw | NotFound:
        if method == CUFF:
            return self._under_cuff(now_s)
        if self._is_child:
            return NotFound(NOT_FOR_CHILDREN)
        found = find()
        is_racing = isinstance(found, Found) and found.beats.bpm > _MAX_UNDESCRIBED_BPM
        if is_racing and self._body is None:
            return NotFound(MAY_BE_A_CHILD)
        if method == SHAPE:
            return self._from_shape(found)
        if isinstance(found, NotFound):
            return found
        return self._from_camera(found, now_s) if method == CAMERA else self._from_transit(found)

    def _from_transit(self, found: Found) -> _Raw | NotFound:
        s1_s = np.array([at_s for at_s in self._s1_s if at_s > found.times_s[0] - 1])
        if not len(s1_s) or s1_s[-1] < found.times_s[-1] - 5:
            return NotFound(NO_SOUNDS)
        if (time := transit.transit_time(s1_s, *transit.systolic_peaks(found))) is None:
            enough = min(len(s1_s), len(found.beats.at)) >= transit.MIN_BEATS + 4
            return NotFound(OUT_OF_STEP if enough else TOO_FEW)
        systolic, diastolic = formulas.systolic_from_transit(time.median_ms), None
        if self._body is not None and self._ejection_ms is not None:
            swing = formulas.pulse_pressure(self._body, found.beats.bpm, self._ejection_ms)
            diastolic = systolic - swing
        quality = found.quality * (1 - 0.5 * time.spread_ms / transit.MAX_SPREAD_MS)
        timing = {"transit_ms": round(time.median_ms, 1), "spread_ms": round(time.spread_ms, 1)}
        return _Raw(systolic, diastolic, quality, {**timing, "beats": time.beats})

    def _from_camera(self, found: Found, now_s: float) -> _Raw | NotFound:
        if self._body is None:
            return NotFound(NEEDS_BODY)
        if not (beats := shape.cut_beats(found.trace)):
            return NotFound(NO_CLEAN_BEATS)
        beat = (found.beats.bpm, float(np.median([shape.ejection_ms(b) for b in beats])))
        if self._calibrated_beat is None and now_s <= self._calibrate_by_s:
            self._calibrated_beat = beat
        if self._calibrated_beat is None or self._cuff_reading is None:
            return NotFound(NEEDS_CUFF_READING)
        if (output := formulas.cardiac_output_l_min(self._body, *self._calibrated_beat)) < 1:
            return NotFound(IMPLAUSIBLE)
        resistance = self._cuff_reading.mean / output
        then, now = (
            formulas.from_resistance(self._body, *at, resistance)
            for at in (self._calibrated_beat, beat)
        )
        # The formula's pulse pressure is only typical of such a body; the cuff knew this one's.
        systolic, diastolic = np.add(self._cuff_reading, np.subtract(now, then)).tolist()
        details: dict[str, Detail] = {"ejection_ms": round(beat[1])}
        details["resistance"] = round(resistance, 2)
        return _Raw(systolic, diastolic, found.quality, details)

    def _from_shape(self, found: Found | NotFound) -> _Raw | NotFound:
        beats, quality = [], 0.5
        if isinstance(found, Found):
            beats, quality = shape.cut_beats(found.trace), found.quality
        elif cause_of(found.reason) is not Cause.GATHERING or self.finger.is_camera:
            return found
        # Public recordings with a cuff reading last two seconds, too few to judge a rhythm by.
        elif len(clip := self.finger.channels(-np.inf)[1][0]) >= RATE_HZ:
            beats = [] if (trace := shape.upright(clip)) is None else shape.cut_beats(trace)
        if not beats:
            return NotFound(NO_CLEAN_BEATS)
        each = network.shipped().predict(np.array([shape.features(beat) for beat in beats]))
        systolic, diastolic = np.median(each, axis=0).tolist()
        return _Raw(systolic, diastolic, quality, {"beats": len(beats)})

    def _under_cuff(self, now_s: float) -> _Raw | NotFound:
        if self._cuff is None:
            return NotFound(NEEDS_CUFF)
        used, from_s = self._cuff
        if np.inf > now_s - from_s > CUFF_WAIT_S:
            return NotFound(CUFF_TOO_LONG)
        found = self.finger.find(now_s, cuff.MIN_FULL_S + 1, cuff.MIN_FULL_S)
        times_s, channels = self.finger.channels(from_s)
        if isinstance(found, NotFound) or len(times_s) < 2 * cuff.MIN_FULL_S * RATE_HZ:
            return NotFound(cuff.WAITING)
        moments = cuff.find_return(channels[found.channel], found.beats.bpm)
        if isinstance(moments, str):
            return NotFound(moments)
        returned_s, whole_s = (float(times_s[0] - from_s + at_s) for at_s in moments)
        pressures = Pressures(used.pressure(returned_s), used.pressure(whole_s))
        if not used.is_falling(whole_s) or not _is_plausible(pressures):
            return NotFound(cuff.UNEVEN)
        timing = {"returned_s": round(returned_s, 1), "whole_s": round(whole_s, 1)}
        return _Raw(*pressures, found.quality, {**timing})


def refusal(method: str, reason: str) -> Reading:
    return Sign("pressure", "mmHg", method).refused(reason)


def _is_plausible(pressures: Pressures) -> bool:
    low, high = PULSE_PRESSURE_LIMITS
    swing = pressures.systolic - pressures.diastolic
    return pressures.diastolic >= MIN_DIASTOLIC and low <= swing <= high


def _with_range(name: str, value: float, margin: float) -> dict[str, Detail]:
    low, high = max(0, round(value - margin)), round(value + margin)
    return {name: round(value), f"{name}_low": low, f"{name}_high": high}
