"""Recording what is being sent. The desk works on while it is open."""

from collections.abc import Callable
from typing import get_args

from pydantic import ValidationError
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QHBoxLayout,
    QLineEdit,
    QVBoxLayout,
    QWidget,
)

from control_protocol.api import MAX_LINE_CHARS, Call, Decision, Priority, Service
from control_protocol.messages import first_problem
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, button


class DispatchDialog(QDialog):
    def __init__(self, parent: QWidget, call: Call, record: Callable[[Decision], None]) -> None:
        """It stays open, with what was entered, until `accept` or `refuse` tells the outcome."""
        super().__init__(parent)
        self.services = {name: QCheckBox(f"&{name.capitalize()}") for name in get_args(Service)}
        self.priority, self.note, self.problem = QComboBox(), QLineEdit(), Label(shrinks=True)
        self.priority.addItems(get_args(Priority))
        self.priority.setAccessibleName("Priority")
        self.note.setMaxLength(MAX_LINE_CHARS)
        self.note.setPlaceholderText("Units, or why nothing is sent")
        if (before := call.dispatch) is not None:
            for name in before.services:
                self.services[name].setChecked(True)
            self.priority.setCurrentText(before.priority)
            self.note.setText(before.note)
        if call.cpr is not None:
            self.services["ambulance"].setChecked(True)
            self.priority.setCurrentText("immediate")
        self.confirm, cancel = button("Record"), button("Cancel")
        self.confirm.setDefault(True)
        self.confirm.clicked.connect(lambda: self._submit(record))
        cancel.clicked.connect(self.reject)

        layout = QVBoxLayout(self)
        layout.addWidget(Label(f"What is sent to {theme.one_line(call.caller.label)[:30]}?"))
        for widgets in ((*self.services.values(), self.priority), (self.note,), (self.problem,)):
            layout.addLayout(row := QHBoxLayout())
            for widget in widgets:
                row.addWidget(widget, 1)
        row.addWidget(cancel)
        row.addWidget(self.confirm)
        self.setWindowTitle("Dispatch")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setMinimumWidth(640)
        self.show()

    def refuse(self, cause: str) -> None:
        self.problem.say(theme.sentence(cause), "bad")
        self.confirm.setEnabled(True)

    def _submit(self, record: Callable[[Decision], None]) -> None:
        chosen = [name for name, box in self.services.items() if box.isChecked()]
        entered = {"priority": self.priority.currentText(), "note": self.note.text().strip()}
        try:
            decision = Decision.model_validate({"services": chosen, **entered})
        except ValidationError as error:
            self.refuse(first_problem(error))
        else:
            self.confirm.setEnabled(False)
            record(decision)
