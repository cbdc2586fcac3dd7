"""One vital sign. A number is shown large only while it is current."""

import math
from datetime import datetime

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QVBoxLayout

from control_protocol import patient
from control_protocol.api import Call, State, Vital
from control_protocol.controls import CONTROLS
from dispatcher_gui import theme
from dispatcher_gui.controls import confirmed_value, why_unavailable
from dispatcher_gui.signal import signal
from dispatcher_gui.theme import Label, Panel, ServerClock, button
from dispatcher_gui.waveform import Waveform

STALE_S = 3.5
HEIGHT = 236
NO_NUMBER = "– –"
MAX_SENTENCE_CHARS = 130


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
        self.measure = button("")
        self.measure.clicked.connect(
            lambda: self.asked.emit("measure", "off" if self._measuring else sign)
        )
        self.waveform = Waveform(shown_s)
        self.curve = self.waveform.curve
        self.top = QHBoxLayout()
        self.top.addWidget(Label(sign.replace("_", " ").upper(), "heading"), 1)
        self.top.addWidget(self.measure)
        number = QHBoxLayout()
        number.setSpacing(8)
        number.addWidget(self.value)
        number.addWidget(Label(unit, "muted", shrinks=True), 1)
        self.column = QVBoxLayout(self)
        self.column.setSpacing(3)
        self.column.addLayout(self.top)
        self.column.addLayout(number)
        self.column.addWidget(self.waveform, 1)
        self.column.addWidget(self.detail)
        self.column.addWidget(self.earlier)
        self.waveform.setMinimumHeight(36)
        self.setFixedHeight(HEIGHT)

    @property
    def _is_live(self) -> bool:
        return self._call is not None and self._call.state is not State.ENDED

    @property
    def _measuring(self) -> bool:
        return self._is_live and confirmed_value(self._call, CONTROLS["measure"]) == self.sign

    def clear(self) -> None:
        self._vitals, self._shown = {}, []

    def show_call(self, call: Call | None) -> None:
        self._call = call
        self.measure.setText("Stop" if self._measuring else "Measure")
        wanted = "off" if self._measuring else self.sign
        self.measure.setToolTip(why_unavailable(call, CONTROLS["measure"], wanted))
        self.measure.setEnabled(not self.measure.toolTip())
        self.tick()

    def add(self, vitals: list[Vital]) -> None:
        self._vitals |= {(v.at, v.method): v for v in vitals if v.sign == self.sign}
        ordered = sorted(self._vitals.values(), key=lambda vital: vital.at)
        last_numbers = {v.method: v for v in ordered if v.value is not None}.values()
        recent = ordered[-math.ceil(self.waveform.shown_s + 3) :]
        self._vitals = {(v.at, v.method): v for v in (*last_numbers, *recent)}
        self._shown = sorted(filter(self.shows, self._vitals.values()), key=lambda v: v.at)
        if self._shown:
            self.waveform.draw(self._shown)
        self.tick()

    def shows(self, vital: Vital) -> bool:
        return vital.details.get("experimental") is not True

    def is_current(self, vital: Vital) -> bool:
        return self._is_live and self._clock.since_s(vital.at) < STALE_S

    def tick(self) -> None:
        latest = self._shown[-1] if self._shown else None
        current = latest if latest and self.is_current(latest) else None
        if current is not None and current.value is not None:
            self.show_number(current)
        else:
            self.value.say(NO_NUMBER, "quiet")
            if current is not None:
                stopped = current.details.get("pattern") == "none"
                self.detail.say(
                    _fit(f"No reading: {current.reason}"), "bad" if stopped else "caution"
                )
            elif self._measuring:
                self.detail.say("Waiting for readings from the phone", "caution")
            else:
                self.detail.say("Not being measured", "quiet")
            self.earlier.say(self._describe_earlier(current), "quiet")
        self.waveform.scroll_to(self._clock.since_s(latest.at) if latest else math.inf)

    def show_number(self, vital: Vital) -> None:
        self.value.say(patient.figure(vital)[:7], "good")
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
