"""A call-taker's own settings, which the server keeps."""

from pydantic import ValidationError
from PyQt6.QtWidgets import QCheckBox, QDialog, QHBoxLayout, QPlainTextEdit, QVBoxLayout, QWidget

from control_protocol.centre import MAX_QUICK_CHARS, MAX_QUICK_MESSAGES, Preferences
from dispatcher_gui.connection.link import Link
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, button


class Settings(QDialog):
    def __init__(self, parent: QWidget, link: Link) -> None:
        super().__init__(parent)
        self._link = link
        self.blur = QCheckBox("Start each call's video and pictures &blurred")
        self.messages, self.problem = QPlainTextEdit(), Label(shrinks=True)
        self.messages.setTabChangesFocus(True)
        self.messages.setStyleSheet(f"QPlainTextEdit {{ background: {theme.WELL}; }}")
        self.save, cancel = button("Save"), button("Cancel")
        theme.give_key(self.save, "Ctrl+S")
        self.save.clicked.connect(self._save)
        cancel.clicked.connect(self.reject)
        buttons = QHBoxLayout()
        buttons.addWidget(self.problem, 1)
        buttons.addWidget(cancel)
        buttons.addWidget(self.save)
        layout = QVBoxLayout(self)
        layout.addWidget(self.blur)
        layout.addWidget(Label("QUICK MESSAGES, ONE ON EACH LINE", "heading"))
        layout.addWidget(self.messages)
        layout.addLayout(buttons)
        self.setWindowTitle("Settings")
        self.resize(680, 360)

    def edit(self) -> None:
        self.blur.setChecked(self._link.preferences.blur)
        self.messages.setPlainText("\n".join(self._link.preferences.quick_messages))
        self.problem.clear()
        theme.bring_up(self)

    def _save(self) -> None:
        lines = [line.strip() for line in self.messages.toPlainText().splitlines() if line.strip()]
        try:
            chosen = Preferences(blur=self.blur.isChecked(), quick_messages=lines)
        except ValidationError:
            most = f"At most {MAX_QUICK_MESSAGES} messages, of {MAX_QUICK_CHARS} characters each"
            self.problem.say(most, "bad")
            return
        self._link.preferences = chosen
        self._link.ask(
            lambda client: client.set_preferences(chosen),
            lambda _: self.accept(),
            lambda cause: self.problem.say(f"In use here, but not saved: {cause}", "bad"),
        )
