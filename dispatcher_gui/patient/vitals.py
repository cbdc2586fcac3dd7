"""The row of vital signs."""

from PyQt6.QtWidgets import QHBoxLayout, QWidget

from control_protocol import patient
from control_protocol.api import Call, Vital
from dispatcher_gui.patient.face import FaceLine
from dispatcher_gui.patient.pulse import PulsePanel
from dispatcher_gui.patient.vital_tile import VitalTile
from dispatcher_gui.patient.wearable import WearablePanel
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, ServerClock, button


class PressureTile(VitalTile):
    """Never green and never red: an estimate this rough is neither reassurance nor alarm."""

    def __init__(self, clock: ServerClock) -> None:
        self.others, self._with_experimental = Label(role="small", shrinks=True), False
        super().__init__(clock, "pressure", "mmHg", shown_s=8)
        self.waveform.hide()
        self.set_up = button("Set up…", "small")
        self.top.insertWidget(1, self.set_up)
        self.others.setWordWrap(True)
        self.column.insertWidget(3, self.trend, 1)
        self.column.addWidget(self.others)

    def show_call(self, call: Call | None, locked: str = "") -> None:
        idle = call is None or not call.is_in_progress
        theme.offer(self.set_up, locked or "No call is in progress" * idle)
        before = self._call and self._call.patient
        super().show_call(call, locked)
        if call is not None and call.patient != before:
            self.add([])

    def add(self, vitals: list[Vital]) -> None:
        """Once the patient turns out to be a child, the estimates so far are taken back."""
        who = self._call.patient if self._call else patient.Patient()
        held = [patient.as_it_holds_for(who, vital) for vital in self._vitals.values()]
        if held != list(self._vitals.values()):
            self.trend.clear()
        super().add([*held, *(patient.as_it_holds_for(who, vital) for vital in vitals)])

    def show_experimental(self, wanted: bool) -> None:
        self._with_experimental = wanted
        self.tick()

    def show_number(self, vital: Vital) -> None:
        is_rough, span = patient.is_uncalibrated(vital), patient.span(vital)
        figure = patient.figure(vital)[:7]
        self.value.say(*((figure, "quiet") if is_rough and span else (f"≈{figure}", "")))
        self.gauge.show_value(None if is_rough else vital.value, span or ())
        self.gauge.show_only("Too rough to call normal or not" * is_rough)
        self.detail.say(theme.one_line(patient.qualifier(vital)).capitalize()[:120])
        note = f"; {vital.note}" if vital.note else ""
        self.earlier.say(theme.one_line(f"Quality {vital.quality:.0%}{note}")[:120], "quiet")

    def tick(self) -> None:
        super().tick()
        hidden = (v for v in self._vitals.values() if not self.shows(v) and self.is_current(v))
        newest = {v.method: v for v in sorted(hidden, key=lambda v: v.at) if v.value is not None}
        lines = (f"{patient.figure(v)}: {patient.qualifier(v)}"[:100] for v in newest.values())
        text = "\n".join(f"Experimental ≈{theme.one_line(line)}" for line in list(lines)[:2])
        self.others.say(text if self._with_experimental else "", "quiet")
        self.others.setVisible(bool(self.others.text()))


class VitalsRow(QWidget):
    asked = signal(str, object)

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self.pressure = PressureTile(clock)
        breathing = VitalTile(clock, "breathing", "/min", shown_s=20)
        heart = VitalTile(clock, "heart_sounds", "/min", shown_s=3)
        self.tiles = {t.sign: t for t in (PulsePanel(clock), breathing, heart, self.pressure)}
        #: These two are kept up to date here, but belong beside the video.
        self.face, self.wearable = FaceLine(clock), WearablePanel(clock)
        self.face.asked.connect(self.asked.emit)
        self._parts: list[VitalTile | FaceLine | WearablePanel] = [*self.tiles.values()]
        self._parts += [self.face, self.wearable]
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(8)
        for tile in self.tiles.values():
            layout.addWidget(tile, 5 if tile is self.pressure else 4)
            tile.asked.connect(self.asked.emit)

    def clear(self) -> None:
        for part in self._parts:
            part.clear()

    def show_call(self, call: Call | None, locked: str = "") -> None:
        for part in self._parts:
            part.show_call(call, locked)

    def add(self, vitals: list[Vital]) -> None:
        for sign in self.tiles.keys() & {vital.sign for vital in vitals}:
            self.tiles[sign].add(vitals)
        self.face.add(vitals)
        self.wearable.add(vitals)

    def tick(self) -> None:
        for part in self._parts:
            part.tick()
