"""What a wearable monitor sends: its ECG and its numbers, apart from the phone's estimates."""

import math

from PyQt6.QtWidgets import QGridLayout, QVBoxLayout

from control_protocol import patient, ranges
from control_protocol.api import Call, State, Vital
from dispatcher_gui.patient.vital_tile import NO_NUMBER, STALE_S, verdict_on
from dispatcher_gui.patient.waveform import Waveform
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, Panel, ServerClock, titled

SHOWN_S = 5
SIGNS = {
    "heart_rate": "Heart rate, /min",
    "spo2": "SpO2, %",
    "temperature": "Temperature, °C",
    "cuff_pressure": "Cuff, mmHg",
}


class WearablePanel(Panel):
    """Hidden until a monitor has sent something."""

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._call: Call | None = None
        self._newest: dict[tuple[str, str], Vital] = {}
        self._ecg: list[Vital] = []
        self.waveform, self.detail = Waveform(SHOWN_S), Label(role="small", shrinks=True)
        self.values = {sign: Label(NO_NUMBER, "title", shrinks=True) for sign in SIGNS}
        self.remarks = {sign: Label(role="small", shrinks=True) for sign in SIGNS}
        grid = QGridLayout()
        grid.setVerticalSpacing(0)
        for column, (sign, title) in enumerate(SIGNS.items()):
            (name := Label(role="small", shrinks=True)).say(title, "quiet")
            for row, label in enumerate((name, self.values[sign], self.remarks[sign])):
                grid.addWidget(label, row, column)
        layout = QVBoxLayout(self)
        layout.setSpacing(4)
        layout.addLayout(titled("ECG AND SIGNS", Label("FROM A DEVICE", "badge")))
        layout.addWidget(self.waveform, 1)
        layout.addLayout(grid)
        layout.addWidget(self.detail)
        self.waveform.setMinimumHeight(20)
        self.clear()

    def clear(self) -> None:
        self._newest, self._ecg = {}, []
        self.hide()

    def show_call(self, call: Call | None, locked: str = "") -> None:
        self._call = call
        self.tick()

    def add(self, vitals: list[Vital]) -> None:
        """They may come in any order: a monitor sends its present before its past."""
        if not (worn := [v for v in vitals if ranges.is_worn(v) and v.sign in SIGNS]):
            return
        for vital in worn:
            if vital.at >= self._newest.setdefault((vital.sign, vital.method), vital).at:
                self._newest[vital.sign, vital.method] = vital
        if drawn := [vital for vital in worn if vital.method == "ECG"]:
            known = {vital.at: vital for vital in (*self._ecg, *drawn)}
            self._ecg = [known[at] for at in sorted(known)[-SHOWN_S - 3 :]]
            self.waveform.draw(self._ecg)
        self.show()
        self.tick()

    def tick(self) -> None:
        if not self._newest:
            return
        said = [self._show(sign) for sign in SIGNS]
        self.detail.say(theme.sentence(next(filter(None, said), ""))[:120], "caution")
        self.waveform.scroll_to(self._clock.since_s(self._ecg[-1].at) if self._ecg else math.inf)

    def _is_current(self, vital: Vital) -> bool:
        is_live = self._call is not None and self._call.state is not State.ENDED
        return is_live and self._clock.since_s(vital.at) < STALE_S

    def _show(self, sign: str) -> str | None:
        """Gives what there is to say of it. A cuff's reading stands, with its time beside it."""
        known = [vital for vital in self._newest.values() if vital.sign == sign]
        usable = [
            v for v in known if v.value is not None and (self._is_current(v) or ranges.is_spot(v))
        ]
        value, remark = self.values[sign], self.remarks[sign]
        vital = max(usable or known, key=lambda vital: vital.at, default=None)
        if vital is None or vital.value is None or not usable:
            value.say(NO_NUMBER, "quiet")
            remark.say("" if vital is None else "No reading", "quiet")
            return vital.reason if vital and self._is_current(vital) else None
        normal = ranges.normal(sign, self._call.patient.age_years if self._call else None)
        verdict = verdict_on(vital, normal)
        when = (
            "" if self._is_current(vital) else f"{theme.minutes(self._clock.since_s(vital.at))} ago"
        )
        value.say(patient.figure(vital)[:7], "bad" if verdict else "quiet" if when else "good")
        usual = f"{normal.low:g}–{normal.high:g}" if normal else ""
        remark.say(f"{verdict} {when}".strip() or usual, "bad" if verdict else "quiet")
        return vital.note
