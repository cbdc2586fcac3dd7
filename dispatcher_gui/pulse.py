"""The pulse and its waveform. A number is shown large only while it is current."""

import math
from datetime import datetime

import numpy as np
import pyqtgraph
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QVBoxLayout

from control_protocol.api import Call, State, Vital
from control_protocol.controls import CONTROLS
from dispatcher_gui import theme
from dispatcher_gui.controls import confirmed_value, why_unavailable
from dispatcher_gui.signal import signal
from dispatcher_gui.theme import Label, Panel, ServerClock, button

STALE_S = 3.5
SHOWN_S = 8.0
LAG_S = 1.1  # Samples come a second at a time; drawing that far behind lets them scroll evenly.
NO_NUMBER = "– –"


class PulsePanel(Panel):
    asked = signal(str, object)

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._call: Call | None = None
        self._vitals: dict[datetime, Vital] = {}
        self._latest: Vital | None = None
        self._last_number: Vital | None = None
        self.value = Label(NO_NUMBER, "figure")
        self.detail = Label(role="large", shrinks=True)
        self.earlier = Label(role="muted", shrinks=True)
        for sentence in (self.detail, self.earlier):
            sentence.setWordWrap(True)
        self.measure = button("")
        self.measure.clicked.connect(
            lambda: self.asked.emit("measure", "off" if self._measuring else "pulse")
        )
        self._plot = pyqtgraph.PlotWidget(background=theme.WELL, enableMenu=False)
        self._plot.setMouseEnabled(False, False)
        self._plot.hideButtons()
        self._plot.hideAxis("left")
        self._plot.hideAxis("bottom")
        self._plot.setYRange(-105, 105)
        self.curve = pyqtgraph.PlotCurveItem(antialias=True)
        self._plot.addItem(self.curve)

        number = QHBoxLayout()
        number.addWidget(self.value)
        number.addWidget(Label("/min", "muted"), 1, Qt.AlignmentFlag.AlignVCenter)
        left = QVBoxLayout()
        left.addWidget(Label("PULSE", "heading"))
        left.addLayout(number, 1)
        left.addWidget(self.measure)
        left.addStrut(190)
        right = QVBoxLayout()
        right.addWidget(self.detail)
        right.addWidget(self._plot, 1)
        right.addWidget(self.earlier)
        layout = QHBoxLayout(self)
        layout.setSpacing(12)
        layout.addLayout(left)
        layout.addLayout(right, 1)
        self.setFixedHeight(200)

    @property
    def _measuring(self) -> bool:
        live = self._call is not None and self._call.state is not State.ENDED
        return live and confirmed_value(self._call, CONTROLS["measure"]) == "pulse"

    def clear(self) -> None:
        self._vitals, self._latest, self._last_number = {}, None, None

    def show_call(self, call: Call | None) -> None:
        self._call = call
        self.measure.setText("Stop measuring" if self._measuring else "Measure pulse")
        self.measure.setToolTip(why_unavailable(call, CONTROLS["measure"], "pulse"))
        self.measure.setEnabled(not self.measure.toolTip())
        self.tick()

    def add(self, vitals: list[Vital]) -> None:
        self._vitals |= {vital.at: vital for vital in vitals if vital.sign == "pulse"}
        ordered = sorted(self._vitals.values(), key=lambda vital: vital.at)
        if not ordered:
            return
        recent = ordered[-math.ceil(SHOWN_S + 3) :]
        self._latest = ordered[-1]
        self._last_number = next((v for v in reversed(ordered) if v.value is not None), None)
        self._vitals = {v.at: v for v in (*recent, self._last_number) if v is not None}
        colour = theme.FAINT if self._latest.value is None else theme.GREEN
        self.curve.setPen(colour, width=2)
        self._draw(recent)
        self.tick()

    def tick(self) -> None:
        latest, last = self._latest, self._last_number
        live = self._call is not None and self._call.state is not State.ENDED
        age_s = self._clock.since_s(latest.at) if latest else math.inf
        current = latest if live and age_s < STALE_S else None
        if current is not None and current.value is not None:
            self.value.say(f"{current.value:.0f}", "good")
            self.detail.say(f"From the {current.method}, quality {current.quality:.0%}")
            self.earlier.setText("An estimate by the caller's phone, not a medical device")
        else:
            self.value.say(NO_NUMBER, "quiet")
            if current is not None:
                self.detail.say(theme.one_line(f"No reading: {current.reason}"), "caution")
            elif self._measuring:
                self.detail.say("Waiting for readings from the phone", "caution")
            else:
                self.detail.say("Not being measured", "quiet")
            self.earlier.setText(self._describe_earlier(last))
        if in_view := age_s < SHOWN_S + LAG_S + 1:
            self._plot.setXRange(age_s - LAG_S - SHOWN_S, age_s - LAG_S, padding=0)
        self.curve.setVisible(in_view)

    def _describe_earlier(self, last: Vital | None) -> str:
        if last is None:
            return ""
        ago = theme.minutes(self._clock.since_s(last.at))
        return f"Last reading: {last.value:.0f} /min at {theme.time_of_day(last.at)}, {ago} ago"

    def _draw(self, vitals: list[Vital]) -> None:
        """Time 0 is the newest reading. Pieces join up unless one is missing between them."""
        times: list[float] = []
        samples: list[float] = []
        for vital in reversed(vitals):
            if vital.waveform is None or not vital.waveform.samples:
                continue
            step_s, end_s = 1 / vital.waveform.rate_hz, (vital.at - vitals[-1].at).total_seconds()
            if times and abs(times[-1] - end_s) < 0.5:
                end_s = times[-1] - step_s
            else:
                times.append(end_s)
                samples.append(math.nan)
            times += [end_s - step_s * back for back in range(len(vital.waveform.samples))]
            samples += reversed(vital.waveform.samples)
        self.curve.setData(np.array(times[::-1]), np.array(samples[::-1]), connect="finite")
