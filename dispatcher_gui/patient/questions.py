"""The two questions that come before any measuring: conscious, and breathing normally?"""

from typing import Any

from PyQt6.QtWidgets import QGridLayout, QHBoxLayout, QPushButton, QVBoxLayout

from control_protocol.arrest import Assessment
from control_protocol.cpr_script import CprScript
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, button

YES_KEY, NO_KEY = "PgUp", "PgDown"

_NAMES = tuple(Assessment.model_fields)


class QuestionsPanel(Panel):
    #: The name of the question, and its answer.
    answered = signal(str, bool)

    def __init__(self) -> None:
        super().__init__()
        self._open: str | None = None
        self.heading, self.reminder = Label(role="large", shrinks=True), Label(shrinks=True)
        self.questions = {name: Label(role="say", shrinks=True) for name in _NAMES}
        self.answers: dict[tuple[str, bool], QPushButton] = {}
        self.send, self.skip = button("Send as text", "small"), button("Skip  Esc", "small")
        self.reminder.setWordWrap(True)
        grid = QGridLayout()
        for row, (name, question) in enumerate(self.questions.items()):
            question.setWordWrap(True)
            grid.addWidget(question, row, 0)
            for column, (answer, key) in enumerate(((True, YES_KEY), (False, NO_KEY)), 1):
                made = self.answers[name, answer] = button("", "second")
                made.setProperty("key", key)
                made.setCheckable(True)
                made.setFixedSize(140, 52)
                made.clicked.connect(lambda _, n=name, a=answer: self.answered.emit(n, a))
                grid.addWidget(made, row, column)
        grid.setColumnStretch(0, 1)
        bottom, layout = QHBoxLayout(), QVBoxLayout(self)
        bottom.addWidget(self.reminder, 1)
        bottom.addWidget(self.send)
        bottom.addWidget(self.skip)
        layout.setContentsMargins(14, 10, 9, 8)
        layout.addWidget(self.heading, 1)
        layout.addLayout(grid)
        layout.addSpacing(8)
        layout.addLayout(bottom)
        theme.set_tone(self, "say")

    @property
    def words(self) -> str:
        """The question that is to be asked now."""
        return self.questions[self._open].text() if self._open else ""

    def answer(self, yes: bool) -> None:
        if self._open is not None:
            self.answered.emit(self._open, yes)

    def show_answers(self, script: CprScript, answers: dict[str, Any], alarm: str) -> None:
        """`alarm` is the text of one that calls for the questions again."""
        self._open = next((name for name in _NAMES if answers[name] is None), None)
        heading = f"▲ {alarm}" if alarm else "Ask these first. Two noes start CPR, and so does F12"
        self.heading.say(theme.one_line(heading), "bad" if alarm else "quiet")
        self.reminder.say(script.questions.reminder, "caution")
        for name, question in self.questions.items():
            question.say(getattr(script.questions, name), "" if name == self._open else "quiet")
        for (name, answer), each in self.answers.items():
            key = f"  {each.property('key')}" * (name == self._open)
            each.setText(("Yes" if answer else "No") + key)
            each.setChecked(answers[name] is answer)
