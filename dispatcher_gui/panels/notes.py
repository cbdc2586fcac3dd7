"""The line that a call-taker's notes are typed in."""

from PyQt6.QtWidgets import QLineEdit

from control_protocol.api import MAX_LINE_CHARS
from dispatcher_gui.widgets.signal import signal


class NoteEntry(QLineEdit):
    """An unfinished note stays with its call: it is neither lost nor added to another."""

    written = signal(str, str)

    def __init__(self) -> None:
        super().__init__()
        self._call_id: str | None = None
        self._drafts: dict[str | None, str] = {}
        self.setMaxLength(MAX_LINE_CHARS)
        self.setAccessibleName("Note")
        self.setPlaceholderText("Note for the record, then Enter")
        self.setEnabled(False)
        self.returnPressed.connect(self._send)

    def follow(self, call_id: str | None) -> None:
        if call_id != self._call_id:
            if self.text():
                self._drafts[self._call_id] = self.text()
            self._call_id = call_id
            self.setText(self._drafts.pop(call_id, ""))
            self.setEnabled(call_id is not None)

    def give_back(self, call_id: str, text: str) -> None:
        """A note that the server did not get."""
        if call_id == self._call_id:
            self.setText(f"{text} {self.text()}".strip())
        else:
            self._drafts[call_id] = f"{text} {self._drafts.get(call_id, '')}".strip()

    def forget_all(self) -> None:
        self.follow(None)
        self._drafts.clear()

    def _send(self) -> None:
        if self._call_id is not None and (text := self.text().strip()):
            self.clear()
            self.written.emit(self._call_id, text)
