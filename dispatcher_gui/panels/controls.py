"""The phone's controls, built from the protocol's table.

Each shows the value that the phone confirmed, never the one that was asked for.
"""

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import (
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QPushButton,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from control_protocol.api import Call, Device, Phone, State
from control_protocol.controls import CONTROLS, Choice, Control, Range, Sharing, Switch, Value
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, offer

_ROWS, _COLUMN_WIDTHS = 3, (13, 10, 8)  # The longest labels share the first column.
_AT_HAND = "zoom"  # The other sliders are on a page of their own.


def _sends_video(device: Device) -> bool:
    return device.sharing is Sharing.VIDEO and not device.no_video


def why_unavailable(call: Call | None, control: Control, value: Value) -> str:
    """Why this command cannot be sent now; empty if it can."""
    if call is None or not call.is_in_progress:
        return "No call is in progress"
    device = call.device
    if (control.name, value) == ("measure", "off"):
        return ""  # It goes to whichever phone is measuring.
    if device is None and control.name in ("camera", "locate", "measure"):
        return ""  # The server stands in for it.
    if device is None and control.name == "snapshot":
        return "" if "video" in call.streams else "Turn the camera on first"
    if control.name == "speaker" and (device is None or control.name not in device.controls):
        return "Only the caller can switch this phone's loudspeaker on: ask them to"
    if device is None or control.name not in device.controls:
        return "This phone does not support it"
    if value == "face" and "face" not in device.measurements:  # The server reads it from the video.
        return "" if _sends_video(device) else f"The caller shares {device.shares}"
    if control.name == "measure" and value not in (*device.measurements, "off"):
        return "This phone cannot measure it"
    allowed = control.allowed(value, device.sharing, device.motion)
    return "" if allowed else f"The caller shares {device.shares}"


def confirmed_value(call: Call | None, control: Control) -> Value:
    if call is not None and call.device is None and control.name == "camera":
        return "video" in call.streams and call.state is not State.ENDED
    if call and control.name == "measure" and (call.device is None or call.measuring != "off"):
        return call.measuring
    return call.device.values.get(control.name) if call and call.device else None


def describe(phone: Phone) -> str:
    if not phone.connected:
        return f"{phone.label}: connection lost"
    if phone.device is None:
        return f"{phone.label}: no controls"
    shares = "live video" if _sends_video(phone.device) else phone.device.shares
    return f"{phone.label}: {'second sensor' if phone.helping else shares}"


class ControlButton(QPushButton):
    """Runs an action, flips a switch, or steps to a choice's next option."""

    asked = signal(str, object)

    def __init__(self, control: Control) -> None:
        super().__init__(control.label)
        self.control = control
        self.setProperty("role", "small")
        self._next: Value = None
        self.setCheckable(isinstance(control.takes, Switch))
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.clicked.connect(lambda: self.asked.emit(control.name, self._next))

    def nextCheckState(self) -> None:
        """A click changes nothing until the phone says so."""

    def show_call(self, call: Call | None, pending: bool) -> None:
        control, value = self.control, confirmed_value(call, self.control)
        text = control.phrase(value)
        if isinstance(control.takes, Switch):
            self._next = not value
            self.setChecked(value is True)
        elif isinstance(control.takes, Choice):
            options = control.takes.options
            if control.name == "lens" and call and call.device and call.device.lenses:
                options = options[: call.device.lenses]
                text += f"/{len(options)}" * (value is not None)
            after = options.index(value) + 1 if value in options else 0
            self._next = options[after % len(options)]
        self.setText(text + "…" * pending)
        offer(self, why_unavailable(call, control, self._next))


class ControlSlider(QWidget):
    asked = signal(str, object)

    def __init__(self, control: Control, takes: Range) -> None:
        super().__init__()
        self.control, self._range = control, takes
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, self.notch(takes.high))
        self.slider.setPageStep(max(1, self.slider.maximum() // 8))
        self.slider.setAccessibleName(control.label)
        self.slider.valueChanged.connect(self._ask)
        self.readout = Label()
        self.readout.setFixedWidth(62)
        self.readout.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        name = Label(control.label, "muted")
        name.setFixedWidth(96)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (name, self.slider, self.readout):
            layout.addWidget(widget)

    def notch(self, value: float) -> int:
        return round((value - self._range.low) / self._range.step)

    def show_call(self, call: Call | None, pending: bool) -> None:
        value = confirmed_value(call, self.control)
        self.readout.say(self.control.show(value) or "–", "caution" * pending)
        if not pending and not self.slider.isSliderDown():
            shown = self.control.initial if value is None else value
            with QSignalBlocker(self.slider):
                self.slider.setValue(self.notch(shown) if isinstance(shown, int | float) else 0)
        offer(self, why_unavailable(call, self.control, self._range.high))

    def nudge(self, notches: int) -> None:
        if self.isEnabled():
            self.slider.setValue(self.slider.value() + notches)

    def _ask(self, notch: int) -> None:
        value = round(self._range.low + notch * self._range.step, 3)
        self.asked.emit(self.control.name, int(value) if value == int(value) else value)


class ControlsPanel(Panel):
    asked = signal(str, object)
    #: The call, and the phone to turn to.
    steered = signal(str, str)

    def __init__(self) -> None:
        super().__init__()
        self.buttons: dict[str, ControlButton] = {}
        self.sliders: dict[str, ControlSlider] = {}
        self._call: Call | None = None
        self._pending: set[str] = set()
        layout, grid = QVBoxLayout(self), QGridLayout()
        layout.setSpacing(4)
        self.more = QWidget()
        more = QVBoxLayout(self.more)
        more.setContentsMargins(0, 0, 4, 0)
        more.setSpacing(2)
        grid.setSpacing(4)
        self.heading = Label("CALLER'S PHONE", "heading", shrinks=True)
        self.phones = QComboBox()
        self.phones.setAccessibleName("The phone to watch and steer")
        self.phones.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.phones.activated.connect(self._steer)
        layout.addWidget(self.heading)
        layout.addWidget(self.phones)
        layout.addLayout(grid)
        layout.addSpacing(4)
        for control in CONTROLS.values():
            if isinstance(control.takes, Range):
                self.sliders[control.name] = ControlSlider(control, control.takes)
                (layout if control.name == _AT_HAND else more).addWidget(self.sliders[control.name])
            elif control.name != "measure":  # Its button sits beside the reading.
                self.buttons[control.name] = ControlButton(control)
        for place, each in enumerate(sorted(self.buttons.values(), key=lambda b: -len(b.text()))):
            column, row = divmod(place, _ROWS)
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            grid.addWidget(each, row, column)
            grid.setColumnStretch(column, _COLUMN_WIDTHS[column])
        more.addStretch()
        for widget in self._widgets:
            widget.asked.connect(self._ask)

    @property
    def _widgets(self) -> list[ControlButton | ControlSlider]:
        return [*self.buttons.values(), *self.sliders.values()]

    def show_call(self, call: Call | None) -> None:
        if call is None or self._call is None or call.id != self._call.id:
            self._pending.clear()
        self._call = call
        for widget in self._widgets:
            widget.show_call(call, widget.control.name in self._pending)
        self._show_phones(call.phones if call and call.is_in_progress else [])

    def steer_next(self) -> None:
        self._steer((self.phones.currentIndex() + 1) % self.phones.count())

    def _steer(self, row: int) -> None:
        if self._call is not None:
            self.steered.emit(self._call.id, self.phones.itemData(row))
            self.show_call(self._call)  # Until the server says so, the choice has not changed.

    def _show_phones(self, phones: list[Phone]) -> None:
        chooser, rows = self.phones, [(describe(phone), phone.id) for phone in phones]
        if rows != [(chooser.itemText(n), chooser.itemData(n)) for n in range(chooser.count())]:
            chooser.clear()
            for row in rows:
                chooser.addItem(*row)
        chooser.setCurrentIndex(chooser.findData(self._call and self._call.steered))
        chooser.setVisible(len(phones) > 1)

    def lock(self, why: str) -> None:
        """While the call is someone else's."""
        self.heading.setText("CALLER'S PHONE" + f": {why.upper()}" * bool(why))
        for part in (self, self.more):
            part.setEnabled(not why)

    def finished(self, name: str) -> None:
        self._pending.discard(name)
        self.show_call(self._call)

    def _ask(self, name: str, value: Value) -> None:
        self._pending.add(name)
        self.asked.emit(name, value)
        self.show_call(self._call)
