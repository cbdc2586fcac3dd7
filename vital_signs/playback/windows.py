"""Playing recordings to an instrument as a live call would, and giving a result for each window."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vital_signs.breathing.chest import PAUSE_NOTE
from vital_signs.files.source import Block, Blocks, FileError
from vital_signs.playback.instruments import Design, Feed
from vital_signs.reading import Event, Reading
from vital_signs.reasons import GATHERING

MAX_DURATION_S = 48 * 3600
# A stretch that ends in one of these patterns has no rate, whatever came before.
_COLLAPSES = ("gasping", "brief", "none", "lost")
_PASSED = {"gasping": "gasping for a time", "lost": "the signal was lost for a time"}


class Result(NamedTuple):
    start_s: float
    end_s: float
    reading: Reading


class _Stream:
    def __init__(self, blocks: Blocks, feed: Feed) -> None:
        self._blocks, self._feed = blocks, feed
        self._next = next(blocks, None)
        self._last_s = self._step_s = 0.0

    @property
    def ends_s(self) -> float | None:
        """Known once it has all been played. The last sample lasts as long as the others."""
        return None if self._next else self._last_s + self._step_s

    def reaches(self, end_s: float) -> bool:
        return self.ends_s is None or self.ends_s + self._step_s / 2 >= end_s

    def play_to(self, end_s: float) -> None:
        while (block := self._next) is not None:
            if block.times_s[-1] > MAX_DURATION_S:
                raise FileError(f"its times pass {MAX_DURATION_S // 3600} hours, the limit")
            if count := int(np.searchsorted(block.times_s, end_s)):
                times_s = block.times_s[:count]
                self._feed(Block(times_s, block.values[:count], block.colour))
                self._step_s = min(float(np.diff(times_s, prepend=self._last_s).mean()), 0.2)
                self._last_s = float(times_s[-1])
            if count < len(block.times_s):
                self._next = Block(block.times_s[count:], block.values[count:], block.colour)
                return
            self._next = next(self._blocks, None)


def measure(design: Design, streams: Sequence[Blocks], window_s: float | None) -> Iterator[Result]:
    """Consecutive windows from time 0, or one for it all. The first stream sets the length."""
    parts = max(1, round(window_s / design.span_s)) if window_s else 1
    step_s = window_s / parts if window_s else design.span_s / 2
    instrument = design.make(max(design.min_span_s, step_s if window_s else design.span_s))
    playing = [_Stream(*pair) for pair in zip(streams, instrument.feeds, strict=True)]
    readings: list[Reading] = []
    for step in itertools.count(1 if window_s else 2):
        end_s = round(step * step_s, 6)
        for stream in playing:
            stream.play_to(end_s)
        if not playing[0].reaches(end_s) or (window_s is None and playing[0].ends_s is not None):
            break
        readings.append(instrument.read(end_s))
        if window_s and step % parts == 0:
            yield Result(round(end_s - window_s, 6), end_s, _summary(readings, design))
            readings = []
    length_s = round(playing[0].ends_s or 0, 3)
    if window_s is None:
        yield Result(0, length_s, _summary([*readings, instrument.read(length_s)], design))
    elif step <= parts:
        blank = instrument.read(length_s)
        reason = f"the recording lasts {length_s:.1f} s, less than one window of {window_s:g} s"
        yield Result(0, length_s, Reading(blank.sign, None, blank.unit, 0, blank.method, reason))


def _summary(readings: list[Reading], design: Design) -> Reading:
    """The typical reading of a stretch, with all of its events."""
    if design.span_s >= MAX_DURATION_S:  # It has looked at the whole stretch in one go.
        return readings[-1]
    events = _merged([event for reading in readings for event in reading.events])
    if readings[-1].details.get("pattern") in _COLLAPSES:
        return replace(readings[-1], events=events)
    answers = [(r.value, r) for r in readings if r.value is not None]
    if not answers or len(answers) < design.min_answered * len(readings):
        refusals = [r for r in readings if r.value is None]
        told = [r for r in refusals if r.cause not in GATHERING]
        if not told:
            reason = f"too little steady signal: this needs {design.needs_s:g} s or more"
            return replace(refusals[-1], reason=reason, events=())
        commonest = Counter(r.cause or r.reason for r in told).most_common(1)[0][0]
        refusal = next(r for r in reversed(told) if (r.cause or r.reason) == commonest)
        return replace(refusal, events=tuple(e for e in events if e.kind == "pause"))
    median, typical = sorted(answers, key=lambda answer: answer[0])[len(answers) // 2]
    if len(readings) == 1:
        return typical
    details = typical.details | {"answered": round(len(answers) / len(readings), 2)}
    if typical.sign != "pressure":  # Whose value must go with its other figures.
        mean = np.mean([value for value, _ in answers if abs(value - median) <= 0.25 * median])
        typical = replace(typical, value=round(float(mean), 1))
    notes = Counter(reading.note for _, reading in answers if reading.note).most_common(1)
    kept = notes[0][0].split("; ") if notes and 3 * notes[0][1] >= len(answers) else []
    if "irregular" in details:
        details["irregular"] = bool(kept)
    if pauses_s := [round(e.end_s - e.start_s) for e in events if e.kind == "pause"]:
        details["pause_s"] = max(pauses_s)
        of_pauses = {PAUSE_NOTE.format(reading.details.get("pause_s")) for reading in readings}
        kept = [note for note in kept if note not in of_pauses] + [PAUSE_NOTE.format(max(pauses_s))]
    patterns = {reading.details.get("pattern") for reading in readings}
    kept += [note for pattern, note in _PASSED.items() if pattern in patterns]
    quality = round(float(np.mean([r.quality for _, r in answers])), 2)
    note = "; ".join(kept) or None
    return replace(typical, quality=quality, note=note, details=details, events=events)


def _merged(events: list[Event]) -> tuple[Event, ...]:
    """Overlapping readings report the same sound twice, and the same pause at two lengths."""
    merged: list[Event] = []
    for event in sorted(events, key=lambda event: event.start_s):
        if not merged or event.start_s > merged[-1].end_s + 0.08:
            merged.append(event)
        elif event.kind == "pause":
            merged[-1] = replace(merged[-1], end_s=max(merged[-1].end_s, event.end_s))
    return tuple(merged)
