"""The page that asks who is taking calls."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QLineEdit, QVBoxLayout, QWidget

from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, button


class LoginPage(QWidget):
    submitted = signal(str, str)

    def __init__(self, url: str) -> None:
        super().__init__()
        self.name, self.password = QLineEdit(), QLineEdit()
        self.password.setEchoMode(QLineEdit.EchoMode.Password)
        self.submit = button("Log in", "answer")
        self.error = Label()
        self.error.setWordWrap(True)
        self.error.setMinimumHeight(44)

        card = Panel()
        card.setFixedWidth(400)
        form = QVBoxLayout(card)
        form.setContentsMargins(32, 32, 32, 12)
        form.setSpacing(12)
        form.addWidget(Label("firstminute", "title"))
        form.addWidget(Label(url, "muted", shrinks=True))
        for field, name in ((self.name, "Name"), (self.password, "Password")):
            field.setPlaceholderText(name)
            field.setAccessibleName(name)
            field.returnPressed.connect(self.submit.click)
            form.addWidget(field)
        form.addWidget(self.submit)
        form.addWidget(self.error)
        QVBoxLayout(self).addWidget(card, alignment=Qt.AlignmentFlag.AlignCenter)
        self.submit.clicked.connect(self._submit)

    def reset(self, why: str) -> None:
        self.error.say(why, "caution")
        self.submit.setEnabled(True)
        self.password.setFocus()

    def refuse(self, cause: str) -> None:
        self.error.say(f"Not logged in: {cause}", "bad")
        self.submit.setEnabled(True)
        self.password.setFocus()

    def _submit(self) -> None:
        if not self.name.text().strip() or not self.password.text():
            (self.password if self.name.text().strip() else self.name).setFocus()
            return
        self.error.say("Logging in…", "quiet")
        self.submit.setEnabled(False)
        self.submitted.emit(self.name.text().strip(), self.password.text())
        self.password.clear()
