"""The line under the video that tells of the patient's eyes."""

from PyQt6.QtWidgets import QHBoxLayout, QWidget

from control_protocol import ranges
from control_protocol.api import Call, State, Vital
from control_protocol.controls import CONTROLS
from dispatcher_gui.panels.controls import confirmed_value, why_unavailable
from dispatcher_gui.patient.vital_tile import STALE_S
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, ServerClock, button


def describe(blinks: Vital) -> tuple[str, str]:
    """With its tone."""
    if ranges.are_eyes_closed(blinks):
        return f"▲ {theme.sentence(blinks.reason or '')}", "bad"
    if blinks.details.get("eyes") != "open":
        return f"Eyes not seen: {blinks.reason}", "caution"
    perclos, is_drowsy = blinks.details.get("perclos"), blinks.details.get("drowsy") is True
    parts = ["▲ Signs of drowsiness" if is_drowsy else "Eyes open"]
    parts += [
        "no blink rate yet" if blinks.value is None else f"{blinks.value:.0f} blinks a minute"
    ]
    parts += [f"closed {perclos:.0%} of the time"] if isinstance(perclos, float) else []
    return ", ".join(parts), "caution" * is_drowsy


class FaceLine(QWidget):
    asked = signal(str, object)

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._call: Call | None = None
        self._newest: Vital | None = None
        #: It belongs in the video's own row of buttons.
        self.measure, self.eyes = button("Read face", "tab"), Label(shrinks=True)
        self.measure.clicked.connect(
            lambda: self.asked.emit("measure", "off" if self._is_measuring else "face")
        )
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.eyes)

    @property
    def _is_measuring(self) -> bool:
        return confirmed_value(self._call, CONTROLS["measure"]) == "face"

    def clear(self) -> None:
        self._newest = None
        self.tick()

    def show_call(self, call: Call | None, locked: str = "") -> None:
        self._call = call
        wanted = "off" if self._is_measuring else "face"
        self.measure.setText("Read face" if wanted == "face" else "Stop face")
        theme.offer(self.measure, locked or why_unavailable(call, CONTROLS["measure"], wanted))
        self.tick()

    def add(self, vitals: list[Vital]) -> None:
        blinks = [vital for vital in (self._newest, *vitals) if vital and vital.sign == "blinks"]
        self._newest = max(blinks, key=lambda vital: vital.at, default=None)
        self.tick()

    def tick(self) -> None:
        newest, is_live = (
            self._newest,
            self._call is not None and self._call.state is not State.ENDED,
        )
        is_current = is_live and newest is not None and self._clock.since_s(newest.at) < STALE_S
        text, tone = describe(newest) if newest and is_current else ("", "")
        self.eyes.say(theme.one_line(text)[:120], tone)
        self.setVisible(bool(text))
