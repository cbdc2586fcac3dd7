"""Everything that has happened in the call, newest first."""

import bisect
from datetime import datetime

from PyQt6.QtCore import QModelIndex, QRect, QSize, Qt, QTimer
from PyQt6.QtGui import QColor, QPainter
from PyQt6.QtWidgets import (
    QListWidget,
    QListWidgetItem,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QVBoxLayout,
)

from control_protocol.api import Event
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Panel

TIME_WIDTH, TEXT_WIDTH = 74, 236
MAX_AT_ONCE = 20  # Newest first; a long call's whole timeline would hold up the screen.
BATCH_MS = 100  # A dragged slider makes events faster than anyone reads them.

_EVENT = Qt.ItemDataRole.UserRole
_COLOURS = {
    **dict.fromkeys(("warning", "status", "contact", "hold", "returned", "blur"), theme.AMBER),
    **dict.fromkeys(("chat", "dtmf", "assessment"), theme.BLUE),
    **dict.fromkeys(("note", "dispatch"), theme.GREEN),
    **dict.fromkeys(("alarm", "alert", "cpr"), theme.RED),
    "oddity": theme.MUTED,
}


def _wrapping(text: str) -> int:
    unbroken = max(map(len, text.split()), default=0) > 26
    return (Qt.TextFlag.TextWrapAnywhere if unbroken else Qt.TextFlag.TextWordWrap).value


class _Row(QStyledItemDelegate):
    #: In a replay, what is later than this is dimmed.
    now: datetime | None = None

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        assert painter is not None
        event: Event = index.data(_EVENT)
        refused = event.kind == "command" and event.data.get("status") != "applied"
        x, y, height = option.rect.x(), option.rect.y(), option.rect.height()
        painter.setOpacity(0.35 if self.now is not None and event.at > self.now else 1)
        painter.setFont(option.font)
        painter.setPen(QColor(theme.MUTED))
        painter.drawText(QRect(x, y, TIME_WIDTH, height), 0, theme.time_of_day(event.at))
        painter.setPen(QColor(theme.AMBER if refused else _COLOURS.get(event.kind, theme.TEXT)))
        text = index.data()
        painter.drawText(QRect(x + TIME_WIDTH, y, TEXT_WIDTH, height), _wrapping(text), text)


class TimelinePanel(Panel):
    picked = signal(Event)

    def __init__(self) -> None:
        super().__init__()
        self.rows = QListWidget()
        self._painter = _Row(self.rows)
        self.rows.setItemDelegate(self._painter)
        self.rows.itemClicked.connect(lambda item: self.picked.emit(item.data(_EVENT)))
        self.rows.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.rows.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.rows.setLayoutMode(QListWidget.LayoutMode.Batched)
        self.rows.setStyleSheet("font-size: 14px")
        self._ids: list[int] = []
        self._waiting: list[Event] = []
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._show_waiting)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.rows)

    def clear(self) -> None:
        self.rows.clear()
        self._ids.clear()
        self._waiting.clear()

    def add(self, event: Event) -> None:
        self._waiting.append(event)
        if not self._pause.isActive():
            self._show_waiting()

    def mark(self, now: datetime, latest: Event | None) -> None:
        """Dim what comes after `now`, and bring the `latest` event before it into view."""
        self._painter.now = now
        row = len(self._ids) - bisect.bisect(self._ids, latest.id if latest else 0)
        item = self.rows.item(min(row, len(self._ids) - 1))
        self.rows.scrollToItem(item, QListWidget.ScrollHint.PositionAtCenter)
        if viewport := self.rows.viewport():
            viewport.update()

    def _show_waiting(self) -> None:
        if self._waiting:
            self._pause.start(BATCH_MS)
        for event in self._waiting[-MAX_AT_ONCE:]:
            self._insert(event)
        del self._waiting[-MAX_AT_ONCE:]

    def _insert(self, event: Event) -> None:
        """Events may come twice or out of order, as history and the feed overlap."""
        place = bisect.bisect_left(self._ids, event.id)
        if self._ids[place : place + 1] != [event.id]:
            text = theme.one_line(event.text)
            item = QListWidgetItem(text)
            # Measured once here: a delegate would be asked about every row at each insertion.
            width = QRect(0, 0, TEXT_WIDTH, 0)
            needed = self.rows.fontMetrics().boundingRect(width, _wrapping(text), text)
            item.setSizeHint(QSize(TIME_WIDTH + TEXT_WIDTH, needed.height() + 5))
            item.setData(_EVENT, event)
            self.rows.insertItem(len(self._ids) - place, item)
            self._ids.insert(place, event.id)
