"""What the wearer sees: each sign against its limits, and the ECG."""

import math
import shutil
import sys
import time
from collections import deque

import numpy as np

from caller_agent.terminal import Terminal
from control_protocol import patient
from control_protocol.messages import Measured
from vital_signs.reading import Reading, Samples
from vital_signs.wearable.ecg import WAVEFORM_RATE_HZ
from vital_signs.wearable.judge import NAMES, Judge, Limits

KEYS_HELP = "Keys: x cancel the countdown, c call for help now, h hang up, q quit"
ECG_ROWS, ECG_S = 5, 4
BAR = 24
LOG_EVERY_S = 10  # Where there is no terminal to draw on.

_DOTS = ((1, 2, 4, 64), (8, 16, 32, 128))  # A braille character's, by column and then by row.


class Panel(Terminal):
    def __init__(self) -> None:
        super().__init__()
        self._ecg = deque([math.nan] * ECG_S * WAVEFORM_RATE_HZ, ECG_S * WAVEFORM_RATE_HZ)
        self._logged_s = time.monotonic()

    def draw_ecg(self, waveform: Samples | None) -> None:
        """A second with no signal is left blank, where a flat line would read as no heartbeat."""
        self._ecg.extend(
            waveform if waveform is not None and len(waveform) else [math.nan] * WAVEFORM_RATE_HZ
        )

    def show(
        self, current: dict[str, Reading], judge: Judge, seconds_left: int | None, damaged: int
    ) -> None:
        usual = judge.baseline.means
        shown = [(sign, current[sign]) for sign in NAMES if sign in current]
        state = [f"{damaged} damaged lines skipped"] * bool(damaged)
        state += ["learning what is usual for you"] * bool(shown and not usual)
        if sys.stdout.isatty():
            width = min(100, shutil.get_terminal_size().columns - 1)
            rows = [_row(s, r, judge.limits[s], usual.get(s)) for s, r in shown] or ["No signs yet"]
            trace = (
                braille(np.array(self._ecg), width, ECG_ROWS)
                if np.isfinite(self._ecg).any()
                else []
            )
            countdown = [f"!!! CALLING FOR HELP IN {seconds_left} s: PRESS x TO CANCEL !!!"]
            self.show_rows(
                [*rows, *trace, ", ".join(state), *countdown * (seconds_left is not None)]
            )
            if seconds_left is not None:
                self.ring()
        elif time.monotonic() - self._logged_s >= LOG_EVERY_S:
            self._logged_s = time.monotonic()
            signs = (
                f"{NAMES[s]} {_figure(r)} {_verdict(r, judge.limits[s])}".strip() for s, r in shown
            )
            self.note("; ".join([*signs, *state]) or "No signs yet")


def braille(samples: Samples, width: int, rows: int) -> list[str]:
    """Samples within ±1, eight dots to a character; each column spans all that falls in it."""
    cells = np.zeros((rows, width), int)
    edges = np.linspace(0, len(samples) - 1, 2 * width + 1).astype(int)
    for column in range(2 * width):
        part = samples[edges[column] : edges[column + 1] + 1]
        if np.isfinite(part).all():
            top, bottom = (
                ((1 - part.clip(-1, 1)) / 2 * (4 * rows - 1))
                .round()
                .astype(int)[[part.argmax(), part.argmin()]]
            )
            for dot in range(top, bottom + 1):
                cells[dot // 4, column // 2] |= _DOTS[column % 2][dot % 4]
    return ["".join(chr(0x2800 + dots) for dots in row) for row in cells.tolist()]


def _figure(reading: Reading) -> str:
    measured = Measured.model_validate(reading, from_attributes=True)
    return "--" if reading.value is None else f"{patient.figure(measured)} {reading.unit}"


def _verdict(reading: Reading, limits: Limits) -> str:
    if (value := reading.value) is None:
        return f"({reading.reason})"
    very = "" if limits.critical_low <= value <= limits.critical_high else "VERY "
    return f"{very}LOW" if value < limits.low else f"{very}HIGH" if value > limits.high else ""


def _row(sign: str, reading: Reading, limits: Limits, usual: float | None) -> str:
    start = f"{NAMES[sign][:1].upper() + NAMES[sign][1:]:<18}{_figure(reading):<13}"
    if reading.value is None:
        return start + _verdict(reading, limits)
    bar = list("·" * (BAR // 3) + "=" * (BAR // 3) + "·" * (BAR // 3))
    share = (reading.value - limits.low) / (limits.high - limits.low)
    bar[min(BAR - 1, max(0, BAR // 3 + math.floor(share * (BAR // 3 - 1e-6))))] = "●"
    beside = _verdict(reading, limits) or ("" if usual is None else f"usually {usual:.3g}")
    return f"{start}{''.join(bar)} {limits.low:g}–{limits.high:g}  {beside}"
