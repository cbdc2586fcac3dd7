"""A call's SIP messages as a ladder, in a window of its own."""

from PyQt6.QtCore import QModelIndex, QPoint, QSize, Qt
from PyQt6.QtGui import QColor, QFontDatabase, QPainter, QPolygon
from PyQt6.QtWidgets import (
    QCheckBox,
    QFrame,
    QHBoxLayout,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QVBoxLayout,
    QWidget,
)

from control_protocol.api import SipMessage
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, button

TIME_WIDTH, ROW_HEIGHT, ARROW = 84, 34, 8

_RUNG = Qt.ItemDataRole.UserRole


class _Rung(QStyledItemDelegate):
    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex) -> QSize:
        return QSize(0, ROW_HEIGHT)

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        assert painter is not None
        message, since_s = index.data(_RUNG)
        row = option.rect
        left, right, level = row.left() + TIME_WIDTH, row.right() - 16, row.bottom() - 7
        painter.save()
        if option.state & QStyle.StateFlag.State_Selected:
            painter.fillRect(row, QColor(theme.RAISED))
        painter.setPen(QColor(theme.MUTED))
        painter.drawText(row.adjusted(4, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, f"{since_s:.3f}")
        for rail in (left, right):
            painter.drawLine(rail, row.top(), rail, row.bottom())
        refused = "3" <= message.summary[:1] <= "6"
        colour = QColor(theme.AMBER if refused else theme.TEXT if message.sent else theme.BLUE)
        painter.setPen(colour)
        painter.setBrush(colour)
        painter.drawLine(left, level, right, level)
        tip, back = (left, left + ARROW) if message.sent else (right, right - ARROW)
        head = [QPoint(tip, level), QPoint(back, level - 4), QPoint(back, level + 4)]
        painter.drawPolygon(QPolygon(head))
        above = row.adjusted(TIME_WIDTH + ARROW, 0, -16 - ARROW, -8)
        elide = Qt.TextElideMode.ElideMiddle
        fitted = painter.fontMetrics().elidedText(index.data(), elide, above.width())
        painter.drawText(above, Qt.AlignmentFlag.AlignCenter, fitted)
        painter.restore()


class Ladder(QFrame):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlag(Qt.WindowType.Window)
        self.call_id = ""
        self.rungs, self.text = QListWidget(), QPlainTextEdit()
        self.peer = Label(role="muted", shrinks=True)
        self.reload = button("Reload")
        self.with_messages = QCheckBox("Show MESSAGEs")
        self._messages: list[SipMessage] = []
        self.rungs.setItemDelegate(_Rung(self.rungs))
        self.rungs.setUniformItemSizes(True)
        self.rungs.currentItemChanged.connect(self._pick)
        self.with_messages.toggled.connect(self._fill)
        self.text.setReadOnly(True)
        self.text.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.text.setStyleSheet(
            f"background: {theme.WELL}; font: 13px 'DejaVu Sans Mono', monospace"
        )
        sides, tools, left = QHBoxLayout(), QHBoxLayout(), QVBoxLayout()
        seconds = Label("SECONDS", "heading")
        seconds.setFixedWidth(TIME_WIDTH - 10)
        sides.addWidget(seconds)
        sides.addWidget(self.peer, 1)
        sides.addWidget(Label("firstminute", "muted"))
        tools.addWidget(self.with_messages, 1)
        tools.addWidget(self.reload)
        left.addLayout(sides)
        left.addWidget(self.rungs)
        left.addLayout(tools)
        layout = QHBoxLayout(self)
        layout.addLayout(left, 4)
        layout.addWidget(self.text, 5)
        self.setWindowTitle("SIP ladder")
        self.resize(1150, 680)

    def show_messages(self, call_id: str, messages: list[SipMessage]) -> None:
        self.call_id, self._messages = call_id, messages
        self.peer.setText(f"Caller, {messages[0].peer}" if messages else "No SIP messages are kept")
        self._fill()
        self.show()
        self.raise_()

    def _fill(self) -> None:
        self.rungs.clear()
        self.text.clear()
        for message in self._messages:
            if self.with_messages.isChecked() or "MESSAGE" not in message.summary:
                item = QListWidgetItem(theme.one_line(message.summary), self.rungs)
                item.setData(_RUNG, (message, (message.at - self._messages[0].at).total_seconds()))
        self.rungs.setCurrentRow(0)

    def _pick(self, item: QListWidgetItem | None) -> None:
        if item is not None:
            message: SipMessage = item.data(_RUNG)[0]
            way = "To" if message.sent else "From"
            self.text.setPlainText(f"{way} {message.peer}\n\n{message.text}")
