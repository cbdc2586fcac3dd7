"""The list of calls: waiting, returned ones and then longest first; in progress; the rest."""

from collections.abc import Iterable

from PyQt6.QtCore import QModelIndex, QRect, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QColor, QFont, QPainter
from PyQt6.QtWidgets import (
    QListWidget,
    QListWidgetItem,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QVBoxLayout,
)

from control_protocol.api import Call, State
from control_protocol.centre import ANSWER_TARGETS
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, ServerClock

LONG_WAIT_S = min(ANSWER_TARGETS)

_CALL_ID = Qt.ItemDataRole.UserRole


def status_of(call: Call, clock: ServerClock) -> tuple[str, str, str]:
    """What a row says about the call, the time beside it, and the colour of both."""
    if call.returned_at is not None:
        what = "▲ Returned, in CPR" if call.cpr else "▲ Returned, on the line"
        return what, theme.minutes(clock.since_s(call.returned_at)), theme.RED
    if call.state is State.RINGING and call.callback_of:
        return "Calling back", theme.minutes(clock.since_s(call.started_at)), theme.BLUE
    if call.needs_attention:
        since_s = clock.since_s(call.ended_at or call.started_at)
        what = f"Alert, {call.alert.severity[:10].lower()}" if call.alert else str(call.follow_up)
        return f"▲ {what.capitalize()}", theme.minutes(since_s), theme.RED
    if call.state is State.RINGING:
        waited_s = clock.since_s(call.started_at)
        return (
            "Waiting",
            theme.minutes(waited_s),
            theme.RED if waited_s > LONG_WAIT_S else theme.AMBER,
        )
    if call.state is State.ENDED:
        began = f"at {theme.time_of_day(call.started_at)[:5]}"
        if call.dealt_with_by or call.answered_at:
            return "Dealt with" if call.dealt_with_by else "Ended", began, theme.MUTED
        return "No answer" if call.callback_of else "Missed", began, theme.AMBER
    lasted = theme.minutes(clock.since_s(call.started_at))
    if call.contact == "lost":
        return "▲ Contact lost", lasted, theme.RED
    if call.cpr is not None:
        return f"▲ CPR, {call.answered_by or 'not taken'}", lasted, theme.RED
    if call.new_alarms:
        return f"▲ Alarm, {call.answered_by or 'not taken'}", lasted, theme.RED
    if call.offered_to is not None:
        return f"Offered to {call.offered_to}", lasted, theme.BLUE
    if call.state is State.HELD:
        return f"Held by {call.held_by}" if call.held_by else "On hold", lasted, theme.AMBER
    if call.contact == "no_media":
        return f"▲ No sound, {call.answered_by or 'not taken'}", lasted, theme.AMBER
    return f"With {call.answered_by}" if call.answered_by else "Auto-answered", lasted, theme.GREEN


def is_waiting(call: Call) -> bool:
    return call.is_waiting


def place_of(call: Call, user: str) -> tuple[float, float]:
    """One's own calls are never lost from view under a long queue."""
    started_s = call.started_at.timestamp()
    if call.state is State.ENDED:
        if call.was_interrupted and call.needs_attention:
            return -0.5, started_s
        if call.alert and call.needs_attention:
            return 0.5, started_s  # After those who are waiting on the line.
        return (2, started_s) if call.needs_attention else (3, -started_s)
    if call.returned_at is not None or user == call.offered_to:
        return -2, started_s
    return (0 if call.is_waiting else -1 if user == call.answered_by else 1, started_s)


class _Row(QStyledItemDelegate):
    def __init__(self, parent: QListWidget, clock: ServerClock) -> None:
        super().__init__(parent)
        #: Kept apart from the items, so that a change waits for the next tick to be painted.
        self.calls: dict[str, Call] = {}
        self._clock = clock

    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex) -> QSize:
        return QSize(0, 54)

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        assert painter is not None
        call = self.calls[index.data(_CALL_ID)]
        status, time, colour = status_of(call, self._clock)
        card = option.rect.adjusted(0, 2, 0, -2)
        painter.save()
        selected = option.state & QStyle.StateFlag.State_Selected
        painter.fillRect(card, QColor(theme.RAISED if selected else theme.PANEL))
        painter.fillRect(QRect(card.x(), card.y(), 4, card.height()), QColor(colour))
        top = card.adjusted(12, 4, -8, -card.height() // 2)
        bottom = top.translated(0, top.height())
        middle = Qt.AlignmentFlag.AlignVCenter

        def write(area: QRect, text: str, pen: str, size: int, align: Qt.AlignmentFlag) -> None:
            font = QFont(option.font)
            font.setPixelSize(size)
            painter.setFont(font)
            painter.setPen(QColor(pen))
            fitted = painter.fontMetrics().elidedText(
                text, Qt.TextElideMode.ElideRight, area.width()
            )
            painter.drawText(area, align, fitted)

        name_colour = theme.MUTED if call.state is State.ENDED else theme.TEXT
        write(top, theme.one_line(call.caller.label), name_colour, 17, middle)
        write(bottom.adjusted(0, 0, -48, 0), status, colour, 14, middle)
        write(bottom, time, colour, 17, middle | Qt.AlignmentFlag.AlignRight)
        painter.restore()


class QueuePanel(Panel):
    picked = signal(str)

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self.heading = Label("CALLS", "heading")
        self.rows = QListWidget()
        self._painter = _Row(self.rows, clock)
        self.rows.setItemDelegate(self._painter)
        self.rows.setUniformItemSizes(True)
        self.rows.currentItemChanged.connect(self._pick)
        layout = QVBoxLayout(self)
        layout.addWidget(self.heading)
        layout.addWidget(self.rows)

    def show_calls(self, calls: Iterable[Call], selected: str | None, user: str = "") -> None:
        ordered = sorted(calls, key=lambda call: place_of(call, user))
        self._painter.calls = {call.id: call for call in ordered}
        waiting, lost = sum(map(is_waiting, ordered)), sum(c.needs_attention for c in ordered)
        counts = f"{waiting or 'NONE'} WAITING" + f"\n{lost} TO FOLLOW UP" * bool(lost)
        self.heading.say(counts, "caution" * bool(waiting or lost))
        with QSignalBlocker(self.rows):
            current = self.rows.currentItem()
            # Only a new choice is scrolled to; the list must not jump under the pointer.
            self.rows.setAutoScroll(current is None or current.data(_CALL_ID) != selected)
            while self.rows.count() > len(ordered):
                self.rows.takeItem(self.rows.count() - 1)
            for row, call in enumerate(ordered):
                item = self.rows.item(row) or QListWidgetItem(self.rows)
                item.setData(_CALL_ID, call.id)
                item.setText(call.caller.label)  # For screen readers.
                if call.id == selected:
                    self.rows.setCurrentItem(item)

    def step(self, by: int) -> None:
        self.rows.setAutoScroll(True)
        self.rows.setCurrentRow(max(0, min(self.rows.currentRow() + by, self.rows.count() - 1)))

    def tick(self) -> None:
        if viewport := self.rows.viewport():
            viewport.update()

    def _pick(self, item: QListWidgetItem | None) -> None:
        if item is not None:
            self.picked.emit(item.data(_CALL_ID))
