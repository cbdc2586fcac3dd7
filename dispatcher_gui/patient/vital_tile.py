"""One vital sign. A number is shown large only while it is current."""

import math
from datetime import datetime

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QVBoxLayout

from control_protocol import patient, ranges
from control_protocol.api import Call, State, Vital
from control_protocol.controls import CONTROLS
from dispatcher_gui.panels.controls import confirmed_value, why_unavailable
from dispatcher_gui.patient.gauge import Gauge, Trend
from dispatcher_gui.patient.waveform import Waveform
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, ServerClock, button

STALE_S = 3.5
HEIGHT = 226
NO_NUMBER = "– –"
VERDICTS = {"low": "▼ LOW", "high": "▲ HIGH", None: ""}
MAX_SENTENCE_CHARS = 130

_UNEVEN = "▲ UNEVEN"


def verdict_on(vital: Vital, normal: ranges.Normal | None) -> str:
    """Empty only for a reading that may be shown as normal."""
    verdict = VERDICTS[normal.judge(vital.value) if normal and vital.value is not None else None]
    return verdict or _UNEVEN * ranges.is_uneven(vital)


class VitalTile(Panel):
    asked = signal(str, object)

    def __init__(self, clock: ServerClock, sign: str, unit: str, shown_s: float) -> None:
        """`sign` is also the value of `measure` that asks for it."""
        super().__init__()
        self.sign = sign
        self._clock = clock
        self._call: Call | None = None
        self._vitals: dict[tuple[datetime, str], Vital] = {}
        self._shown: list[Vital] = []
        self.value = Label(NO_NUMBER, "figure")
        self.detail, self.earlier = (Label(role="small", shrinks=True) for _ in range(2))
        for sentence in (self.detail, self.earlier):
            sentence.setWordWrap(True)
            sentence.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.verdict, self.gauge, self.trend = Label(role="heading"), Gauge(), Trend()
        self.measure = button("", "small")
        self.measure.clicked.connect(
            lambda: self.asked.emit("measure", "off" if self._measuring else sign)
        )
        self.waveform = Waveform(shown_s)
        self.curve = self.waveform.curve
        self.top = QHBoxLayout()
        self.top.addWidget(Label(sign.replace("_", " ").upper(), "heading"), 1)
        self.top.addWidget(self.measure)
        beside = QVBoxLayout()
        beside.setSpacing(0)
        beside.addWidget(self.verdict)
        beside.addWidget(Label(unit, "muted"))
        number = QHBoxLayout()
        number.setSpacing(6)
        number.addWidget(self.value)
        number.addLayout(beside)
        number.addWidget(self.trend, 1)
        number.addStretch()
        self.value.setFixedHeight(44)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(9, 6, 9, 6)
        self.column.setSpacing(2)
        self.column.addLayout(self.top)
        self.column.addLayout(number)
        self.column.addWidget(self.gauge)
        self.column.addWidget(self.waveform, 1)
        self.column.addWidget(self.detail)
        self.column.addWidget(self.earlier)
        self.waveform.setMinimumHeight(20)
        self.setFixedHeight(HEIGHT)

    @property
    def _is_live(self) -> bool:
        return self._call is not None and self._call.state is not State.ENDED

    @property
    def _measuring(self) -> bool:
        return self._is_live and confirmed_value(self._call, CONTROLS["measure"]) == self.sign

    @property
    def _is_alarming(self) -> bool:
        alarms = self._call.alarms if self._call and self._is_live else []
        return any(alarm.sign == self.sign and not alarm.passed for alarm in alarms)

    def clear(self) -> None:
        self._vitals, self._shown = {}, []
        self.trend.clear()

    def show_call(self, call: Call | None, locked: str = "") -> None:
        """`locked` says why this call-taker may not steer the call, if they may not."""
        self._call = call
        normal = ranges.normal(self.sign, call.patient.age_years if call else None)
        self.gauge.show_range(normal)
        self.trend.show_range(normal)
        theme.set_tone(self, "bad" * self._is_alarming)
        self.measure.setText("Stop" if self._measuring else "Measure")
        wanted = "off" if self._measuring else self.sign
        theme.offer(self.measure, locked or why_unavailable(call, CONTROLS["measure"], wanted))
        self.tick()

    def add(self, vitals: list[Vital]) -> None:
        self._vitals |= {(v.at, v.method): v for v in vitals if v.sign == self.sign}
        self.trend.add(v for v in vitals if v.sign == self.sign and self.shows(v))
        ordered = sorted(self._vitals.values(), key=lambda vital: vital.at)
        last_numbers = {v.method: v for v in ordered if v.value is not None}.values()
        recent = ordered[-math.ceil(self.waveform.shown_s + 3) :]
        self._vitals = {(v.at, v.method): v for v in (*last_numbers, *recent)}
        self._shown = sorted(filter(self.shows, self._vitals.values()), key=lambda v: v.at)
        if self._shown:
            self.waveform.draw(self._shown)
        self.tick()

    def shows(self, vital: Vital) -> bool:
        return ranges.is_shown(vital)

    def is_current(self, vital: Vital) -> bool:
        return self._is_live and self._clock.since_s(vital.at) < STALE_S

    def tick(self) -> None:
        latest = self._shown[-1] if self._shown else None
        current = latest if latest and self.is_current(latest) else None
        if current is not None and current.value is not None:
            self.show_number(current)
        else:
            self.value.say(NO_NUMBER, "quiet")
            self.verdict.clear()
            self.gauge.show_value(None)
            self.gauge.show_only("")
            if current is not None:
                tone = "bad" if ranges.danger(current) else "caution"
                self.detail.say(_fit(f"No reading: {current.reason}"), tone)
            elif self._measuring:
                self.detail.say("Waiting for readings from the phone", "caution")
            else:
                self.detail.say("Not being measured", "quiet")
            self.earlier.say(self._describe_earlier(current), "quiet")
        self.waveform.scroll_to(self._clock.since_s(latest.at) if latest else math.inf)

    def show_number(self, vital: Vital) -> None:
        normal, value = self.gauge.normal, vital.value or 0
        verdict = verdict_on(vital, normal)
        is_good = vital.quality >= ranges.GOOD_QUALITY
        tone = ("bad" if self._is_alarming else "caution") if verdict else "good" * is_good
        self.value.say(patient.figure(vital)[:7], tone)
        self.verdict.say(verdict + "?" * bool(verdict and not is_good), tone)
        self.gauge.show_value(None if verdict == _UNEVEN else value)
        self.detail.say(_fit(f"From the {vital.method}, quality {vital.quality:.0%}"))
        if vital.note:
            self.earlier.say(_fit(f"▲ {vital.note[0].upper()}{vital.note[1:]}"), "caution")
        else:
            self.earlier.say(_figures(vital) or "An estimate, not from a medical device", "quiet")

    def _describe_earlier(self, current: Vital | None) -> str:
        last = next((vital for vital in reversed(self._shown) if vital.value is not None), None)
        if last is None:
            return _figures(current) if current else ""
        ago = theme.minutes(self._clock.since_s(last.at))
        said = f"{patient.figure(last)} {last.unit} at {theme.time_of_day(last.at)}, {ago} ago"
        qualifier = f" ({patient.qualifier(last)})" if self.sign == "pressure" else ""
        return _fit(f"Last reading: {said}{qualifier}", 2 * MAX_SENTENCE_CHARS)


def _figures(vital: Vital) -> str:
    wording = {
        "ejection_ms": "ejection {} ms",
        "audibility": "audibility {} of 3",
        "grip": "signal {} of 3",
        "belly_phase_deg": "belly {}° from chest",
    }
    known = (
        text.format(vital.details[key]) for key, text in wording.items() if key in vital.details
    )
    return _fit(", ".join(known)).capitalize()


def _fit(text: str, chars: int = MAX_SENTENCE_CHARS) -> str:
    return theme.one_line(text)[:chars]
