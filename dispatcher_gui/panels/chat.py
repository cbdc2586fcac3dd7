"""Text to and from a caller who cannot speak."""

from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtGui import QColor, QTextCharFormat, QTextCursor
from PyQt6.QtWidgets import QLineEdit, QPlainTextEdit, QVBoxLayout

from control_protocol.api import MAX_LINE_CHARS, Call, Event
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, button, titled

MAX_SHOWN = 200


class ChatPanel(Panel):
    typed = signal(str)
    written = signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.mode = Label(role="heading")
        self.lines = QPlainTextEdit()
        self.lines.setReadOnly(True)
        self.lines.setUndoRedoEnabled(False)
        self.lines.setMinimumHeight(40)
        self.entry = QLineEdit()
        self.entry.setMaxLength(MAX_LINE_CHARS)
        self.entry.setAccessibleName("Write to the caller")
        self.entry.textEdited.connect(self._edited)
        self.entry.returnPressed.connect(self._send)
        self._events: dict[int, Event] = {}
        self._typing = (0, "")
        self._is_live = False
        layout = QVBoxLayout(self)
        self.quick = button("Quick…", "tab")
        top = titled("TEXT", self.mode)
        top.addWidget(self.quick)
        layout.setContentsMargins(9, 4, 9, 9)
        layout.addLayout(top)
        layout.addWidget(self.lines)
        layout.addWidget(self.entry)

    @property
    def caller_has_written(self) -> bool:
        return any("by" not in event.data for event in self._events.values())

    def clear(self) -> None:
        """A draft goes too: it must never reach another caller."""
        self._events, self._typing = {}, (0, "")
        with QSignalBlocker(self.entry):
            self.entry.clear()
        self._draw()

    def show_call(self, call: Call | None, user: str, is_supervisor: bool = False) -> None:
        connected = call is not None and call.is_in_progress
        may_write = connected and (is_supervisor or (call and call.answered_by) in (None, user))
        self._is_live = call is not None and connected and "text" in call.streams
        self.mode.say("● REAL-TIME" * self._is_live, "good")
        self.entry.setEnabled(may_write)
        self.quick.setEnabled(may_write)
        hint = "The caller sees each key" if self._is_live else "Write to the caller, then Enter"
        self.entry.setPlaceholderText(hint * may_write)
        if not connected and self._typing[1]:
            self.show_typing(0, "")

    def add(self, events: list[Event]) -> None:
        if news := {event.id: event for event in events if event.kind in ("chat", "dtmf")}:
            self._events = dict(sorted((self._events | news).items())[-MAX_SHOWN:])
            self._draw()

    def show_typing(self, line: int, text: str) -> None:
        self._typing = (line, text)
        self._draw()

    def _draw(self) -> None:
        # A line of real-time text is noted again as it grows; only its newest form is shown.
        rows: dict[object, tuple[str, str]] = {}
        for event in self._events.values():
            key = ("line", event.data["line"]) if "line" in event.data else event.id
            rows.pop(key, None)
            rows[key] = _row(event)
        line, text = self._typing
        rows.pop(("line", line), None)
        if text:
            rows["typing"] = (f"Caller: {text}▏", theme.BLUE)
        self.lines.clear()
        cursor = QTextCursor(self.lines.document())
        for number, (shown, colour) in enumerate(rows.values()):
            style = QTextCharFormat()
            style.setForeground(QColor(colour))
            cursor.insertText("\n" * bool(number) + theme.one_line(shown), style)
        self.lines.moveCursor(QTextCursor.MoveOperation.End)

    def _edited(self, text: str) -> None:
        if self._is_live:
            self.typed.emit(text)

    def _send(self) -> None:
        if (text := self.entry.text()).strip():
            self.entry.clear()
            self.written.emit(text)


def _row(event: Event) -> tuple[str, str]:
    if event.kind == "dtmf":
        return event.text, theme.BLUE
    text, by = event.data.get("text", ""), event.data.get("by")
    if by is None:
        return f"{event.data.get('who', 'Caller')}: {text}", theme.BLUE
    if event.data.get("failure"):
        return f"{by}: {text} (NOT DELIVERED)", theme.AMBER
    return f"{by}: {text}", theme.TEXT
