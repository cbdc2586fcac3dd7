"""A one-line question that leaves the desk working while it is open."""

from collections.abc import Callable, Sequence

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QComboBox, QDialog, QHBoxLayout, QVBoxLayout, QWidget

from dispatcher_gui.widgets.theme import Label, button


class Prompt(QDialog):
    def __init__(
        self,
        parent: QWidget,
        question: str,
        action: str,
        choices: Sequence[str],
        on_answer: Callable[[str], object],
        *,
        editable: bool = True,
    ) -> None:
        super().__init__(parent)
        self.answer = QComboBox()
        self.answer.setEditable(editable)
        self.answer.addItems(choices)
        self.confirm, cancel = button(action), button("Cancel")
        self.confirm.setDefault(True)
        self.confirm.clicked.connect(self.accept)
        cancel.clicked.connect(self.reject)
        self.accepted.connect(lambda: on_answer(self.answer.currentText().strip()))
        buttons = QHBoxLayout()
        buttons.addWidget(cancel)
        buttons.addWidget(self.confirm)
        layout = QVBoxLayout(self)
        layout.addWidget(Label(question, shrinks=True))
        layout.addWidget(self.answer)
        layout.addLayout(buttons)
        self.setWindowTitle(action)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setMinimumWidth(520)
        self.show()
