"""What the call-taker can add to an estimate of pressure. The desk works on while it is open."""

from collections.abc import Iterable

from pydantic import BaseModel, ValidationError
from PyQt6.QtWidgets import QCheckBox, QComboBox, QDialog, QGridLayout, QLineEdit, QWidget

from control_protocol.api import Call, State
from control_protocol.messages import first_problem
from control_protocol.patient import CuffReading, Deflation, Patient
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, button

_UNTIMED = " (for breathing only: its browser cannot time heart sounds)"
_FORMS: dict[type[BaseModel], tuple[str, str, dict[str, str]]] = {
    Patient: (
        "PATIENT, FOR THE DIASTOLIC",
        "Save",
        {"age_years": "Age, years", "height_cm": "Height, cm", "weight_kg": "Weight, kg"},
    ),
    CuffReading: (
        "A CUFF'S READING, TAKEN JUST NOW",
        "Calibrate",
        {"systolic": "Systolic", "diastolic": "Diastolic"},
    ),
    Deflation: (
        "A CUFF PUMPED UP ON THE FINGER'S ARM",
        "Letting down now",
        {"start_mmhg": "Pumped to, mmHg", "curve": "Loss a, b, c (optional)"},
    ),
}


class PressureSetup(QDialog):
    entered = signal(str, object)
    paired = signal(str, object)
    phone_paired = signal(str, str)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self._call: Call | None = None
        self.fields: dict[str, QLineEdit] = {}
        self.buttons = {form: button(action) for form, (_, action, _) in _FORMS.items()}
        self.second, self.pair, self.problem = QComboBox(), button(""), Label(shrinks=True)
        self.experimental = QCheckBox("Show the methods that did not beat a constant guess")
        grid = QGridLayout(self)
        for place, (form, (title, _, fields)) in enumerate(_FORMS.items()):
            grid.addWidget(Label(title, "heading"), 3 * place, 0, 1, 4)
            for column, (name, label) in enumerate(fields.items()):
                self.fields[name] = QLineEdit()
                self.fields[name].setAccessibleName(label)
                self.fields[name].returnPressed.connect(self.buttons[form].click)
                grid.addWidget(Label(label, "small"), 3 * place + 1, column)
                grid.addWidget(self.fields[name], 3 * place + 2, column)
            grid.addWidget(self.buttons[form], 3 * place + 2, 3)
            self.buttons[form].clicked.connect(lambda _, form=form: self._submit(form))
        grid.addWidget(Label("SECOND PHONE, ON THE HEART OR THE BELLY", "heading"), 9, 0, 1, 4)
        grid.addWidget(self.second, 10, 0, 1, 3)
        grid.addWidget(self.pair, 10, 3)
        grid.addWidget(self.experimental, 11, 0, 1, 4)
        grid.addWidget(self.problem, 12, 0, 1, 4)
        for each in (*self.buttons.values(), self.pair):
            each.setAutoDefault(False)
        self.pair.clicked.connect(self._pair)
        self.setMinimumWidth(640)

    def show_call(self, call: Call | None, calls: Iterable[Call], user: str) -> None:
        """What was typed for one patient must never be sent for another."""
        before, self._call = self._call, call
        if call is None or before is None or call.id != before.id or call.state is State.ENDED:
            self.hide()
            self.problem.clear()
            for field in self.fields.values():
                field.clear()
            before = None
        if call is None:
            return
        if before is None or before.patient != call.patient:
            for name, value in call.patient:
                self.fields[name].setText("" if value is None else f"{value:g}")
        self.setWindowTitle(f"Pressure: {theme.one_line(call.caller.label)[:40]}")
        live = (c for c in calls if c.state is not State.ENDED and c.id != call.id)
        able = [phone for phone in call.phones if phone.device is not None]
        offered = {
            phone.id: phone.label + _UNTIMED * bool(phone.device and phone.device.untimed)
            for phone in able
            if phone.helping or phone.id != call.steered
        }
        offered |= {c.id: _label(c) for c in live if c.answered_by in (None, user)}
        in_use = next((phone.id for phone in able if phone.helping), call.second_phone)
        offered = {name: label for name, label in offered.items() if in_use in (None, name)}
        if list(offered) != [self.second.itemData(row) for row in range(self.second.count())]:
            chosen = self.second.currentData()
            self.second.clear()
            for call_id, label in offered.items():
                self.second.addItem(label, call_id)
            self.second.setCurrentIndex(self.second.findData(in_use or chosen))
        self.second.setPlaceholderText(
            "Choose it" if offered else "Send it the link, or have it call"
        )
        self.pair.setText("Let it go" if in_use else "Use it")
        self.pair.setEnabled(bool(offered))

    def _submit(self, form: type[BaseModel]) -> None:
        typed = {name: self.fields[name].text().strip() for name in _FORMS[form][2]}
        values = {
            name: text.replace(",", " ").split() if name == "curve" else text.replace(",", ".")
            for name, text in typed.items()
            if text
        }
        try:
            entry = form.model_validate(values)
        except ValidationError as error:
            name, _, problem = first_problem(error).partition(": ")
            label = _FORMS[form][2].get(name.partition(".")[0])
            self.problem.say(f"{label}: {problem}" if label else name.capitalize(), "bad")
        else:
            self.problem.say("Sent; the timeline shows it", "quiet")
            self.entered.emit(self._call.id if self._call else "", entry)

    def _pair(self) -> None:
        if (call := self._call) is None or not (chosen := self.second.currentData()):
            return
        if call.has_second_sensor:
            self.paired.emit(call.id, None)
        else:
            is_on_the_call = any(phone.id == chosen for phone in call.phones)
            (self.phone_paired if is_on_the_call else self.paired).emit(call.id, chosen)


def _label(call: Call) -> str:
    return f"{theme.one_line(call.caller.label)[:40]}, since {theme.time_of_day(call.started_at)}"
