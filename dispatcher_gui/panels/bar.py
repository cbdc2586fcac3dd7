"""The top of the desk: alarms, notices and the ways to other windows. And the server's faults."""

import time

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from control_protocol.centre import Fault
from dispatcher_gui.connection.media import Headset
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, button

NOTICE_MS = 8000
FLASH_S = 0.8


class Bar(QWidget):
    """Its height is fixed, so that an alarm moves no button from under the pointer."""

    def __init__(self, headset: Headset) -> None:
        super().__init__()
        self.alarm, self.acknowledge = Label(role="alarm", shrinks=True), button("Acknowledge")
        self.notice, self.connection, self.time = Label(shrinks=True), Label(), Label()
        self.history, self.supervise = button("Past calls", "tab"), button("Supervise", "tab")
        self.settings, self.keys = button("Settings", "tab"), button("Keys", "tab")
        self.log_out = button("Log out", "tab")
        self._notice_timer = QTimer(self)
        self._notice_timer.setSingleShot(True)
        self._notice_timer.timeout.connect(lambda: self.tell(""))
        self.setFixedHeight(34)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 6, 0)
        row.addWidget(self.alarm, 3)
        row.addWidget(self.acknowledge)
        row.addWidget(self.notice, 2)
        row.addStretch(0)
        parts = {"microphone": headset.microphone, "speaker": headset.speaker}
        if lacking := [name for name, part in parts.items() if part is None]:
            row.addWidget(missing := Label())
            missing.say(f"No {' or '.join(lacking)}", "caution")
        self._ways = QWidget()
        ways = QHBoxLayout(self._ways)
        ways.setContentsMargins(0, 0, 0, 0)
        for each in (self.history, self.supervise, self.settings, self.keys, self.log_out):
            ways.addWidget(each)
        row.addWidget(self._ways)
        row.addWidget(self.connection)
        row.addSpacing(8)
        row.addWidget(self.time)
        self.tell("")

    def tell(self, text: str, tone: str = "caution") -> None:
        self.notice.say(theme.sentence(text), tone)
        self.notice.setVisible(bool(text))
        self._make_room()
        if text:
            self._notice_timer.start(NOTICE_MS)

    def show_alarm(self, text: str, locked: str = "") -> None:
        self.alarm.setText(theme.one_line(text))
        theme.offer(self.acknowledge, locked)
        for part in (self.alarm, self.acknowledge):
            part.setVisible(bool(text))
        self._make_room()

    def _make_room(self) -> None:
        """For an alarm and a notice at once. The buttons are not hidden, so their keys work on."""
        is_crowded = self.alarm.text() and self.notice.text()
        self._ways.setMaximumWidth(0 if is_crowded else self.maximumWidth())

    def flash(self) -> None:
        if self.alarm.text():
            theme.set_tone(self.alarm, "flash" * (int(time.monotonic() / FLASH_S) % 2))


class Faults(Label):
    def __init__(self) -> None:
        super().__init__(role="fault", shrinks=True)
        self.hide()

    def show_faults(self, faults: list[Fault]) -> None:
        told = ". ".join(fault.text for fault in faults)
        self.setText(theme.one_line(f"▲ SERVER FAULT, calls go on: {told}") * bool(faults))
        self.setVisible(bool(faults))
