"""Blinks, their rate, PERCLOS and drowsiness, from whether the eyes are shut in each frame."""

import itertools
import math
from collections import deque
from dataclasses import replace

from vital_signs.reading import Detail, Event, Reading, Sign
from vital_signs.reasons import Cause, Reason

WINDOW_S = 120.0
LONGEST_BLINK_S = 1.0
BURST_S = 1.0  # Two blinks within this count once; more are left out.
MAX_GAP_S = 0.5  # Between frames with a face, or nothing is known of the time between them.
MIN_FRAME_RATE_HZ = 9
HOLE_S, MAX_IN_HOLES = 0.18, 0.1  # A gap that can hide a blink, and the share of the time in them.
MIN_JUDGED_S = 30.0
#: Kurylyak found 11 ± 3 a minute when alert, and 29 ± 4 when drowsy.
DROWSY_RATE, DROWSY_PERCLOS = 20, 0.15

BLINKS = Sign("blinks", "/min", "face landmarks")
NO_FRAMES = Reason(Cause.NO_FRAMES, "the camera is giving no frames")
NO_FACE = Reason(Cause.NO_FACE, "no face in view: point the camera at the face, from the front")
SHUT = Reason(Cause.EYES_CLOSED, "eyes closed for {:.0f} s")
TOO_FEW = Reason(
    Cause.GATHERING_BLINKS, "measuring: the eyes are open, and have not blinked twice yet"
)
TOO_SLOW = "the video is too slow to catch blinks; the eyes are open"


class Blinks:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self.method = BLINKS.method
        self._window_s = window_s
        #: Unbroken stretches with a face: start, end, frames, and whether the eyes were shut.
        self._runs: deque[tuple[float, float, int, bool]] = deque()
        self._holes: deque[tuple[float, float]] = deque()  # Each one's end and length.
        self._frame_s = -math.inf

    def add(self, time_s: float, are_shut: bool | None) -> None:
        """None for a frame with no face. A change is put half way between its two frames."""
        if (time_s := float(time_s)) <= self._frame_s:
            return
        self._frame_s = time_s
        if are_shut is None:
            return
        start_s, end_s, frames, were_shut = (
            self._runs[-1] if self._runs else (0, -math.inf, 0, False)
        )
        if HOLE_S < time_s - end_s <= MAX_GAP_S:
            self._holes.append((time_s, time_s - end_s))
        while self._holes and self._holes[0][0] < time_s - self._window_s:
            self._holes.popleft()
        if time_s - end_s > MAX_GAP_S:
            self._runs.append((time_s, time_s, 1, are_shut))
        elif are_shut == were_shut:
            self._runs[-1] = (start_s, time_s, frames + 1, are_shut)
        else:
            self._runs[-1] = (start_s, (end_s + time_s) / 2, frames, were_shut)
            self._runs.append(((end_s + time_s) / 2, time_s, 1, are_shut))
        while self._runs[0][1] < time_s - self._window_s - 2 * BURST_S:
            self._runs.popleft()

    def read(self, now_s: float) -> Reading:
        """As things stand: there is no rate while the eyes are shut, or the face is out of view."""
        sign = replace(BLINKS, method=self.method)
        if now_s - self._frame_s > 2 * MAX_GAP_S:
            return sign.refused(NO_FRAMES, eyes="unseen")
        if not self._runs or self._frame_s - self._runs[-1][1] > MAX_GAP_S:
            return sign.refused(NO_FACE, eyes="unseen")
        reading, (start_s, end_s, _, are_shut) = self.over(now_s), self._runs[-1]
        if are_shut and end_s - start_s > LONGEST_BLINK_S:
            shut: dict[str, Detail] = {"eyes": "closed", "closed_s": round(end_s - start_s, 1)}
            return sign.refused(SHUT.format(end_s - start_s), 1, **reading.details | shut)
        return replace(reading, details=reading.details | {"eyes": "open"})

    def over(self, now_s: float) -> Reading:
        """The whole window, with its blinks and its longer closures as events."""
        sign, since_s = replace(BLINKS, method=self.method), now_s - self._window_s
        seen_s = shut_s = awake_s = frames = 0.0
        events, awake_at_s = [], []
        runs = list(self._runs)
        for place, (start_s, end_s, count, are_shut) in enumerate(runs):
            length_s = end_s - max(start_s, since_s)
            if length_s < 0:
                continue
            seen_s, shut_s = seen_s + length_s, shut_s + length_s * are_shut
            frames += count * length_s / (end_s - start_s or 1)
            is_whole = 0 < place < len(runs) - 1
            is_whole = is_whole and (runs[place - 1][1], runs[place + 1][0]) == (start_s, end_s)
            if are_shut and end_s - start_s > LONGEST_BLINK_S:  # The count is paused meanwhile.
                events.append(Event("closure", start_s, end_s))
                continue
            if are_shut and is_whole:
                events.append(Event("blink", start_s, end_s))
                awake_at_s.append(awake_s)
            awake_s += length_s
        if seen_s < MAX_GAP_S:
            return sign.refused(NO_FACE)
        counted_s, perclos = _counted(awake_at_s), shut_s / seen_s
        details: dict[str, Detail] = {"count": len(counted_s), "perclos": round(perclos, 3)}
        details["seen_s"] = round(seen_s, 1)
        hidden_s = sum(length_s for end_s, length_s in self._holes if end_s > since_s)
        is_quick = frames / seen_s >= MIN_FRAME_RATE_HZ and hidden_s <= MAX_IN_HOLES * seen_s
        rate = None
        if is_quick and len(counted_s) > 1:
            # A long stare since the last blink is an interval too, though it has not ended.
            usual_s = (counted_s[-1] - counted_s[0]) / (len(counted_s) - 1)
            rate = 60 / max(usual_s, awake_s / (len(counted_s) + 1))
        if seen_s >= MIN_JUDGED_S and (is_quick or perclos >= DROWSY_PERCLOS):
            details["drowsy"] = perclos >= DROWSY_PERCLOS or (rate or 0) >= DROWSY_RATE
        if rate is not None:
            note = "signs of drowsiness" if details.get("drowsy") else None
            reading = sign.found(rate, min(1, 0.5 + len(counted_s) / 16), note, **details)
        elif awake_s < MAX_GAP_S:
            reading = sign.refused(SHUT.format(shut_s), 1, **details)
        else:
            reading = sign.refused(TOO_FEW if is_quick else TOO_SLOW, 0, **details)
        return replace(reading, events=tuple(events))


def _counted(blinks_s: list[float]) -> list[float]:
    bursts = [[at_s] for at_s in blinks_s[:1]]
    for before_s, at_s in itertools.pairwise(blinks_s):
        if at_s - before_s < BURST_S:
            bursts[-1].append(at_s)
        else:
            bursts.append([at_s])
    return [burst[0] for burst in bursts if len(burst) <= 2]
