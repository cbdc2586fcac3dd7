"""The console's colours and type, and the few building blocks that every panel shares."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QColor, QFont, QKeySequence, QPalette, QShortcut
from PyQt6.QtWidgets import (
    QAbstractButton,
    QApplication,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QWidget,
)

BACKGROUND = "#0d1117"
PANEL = "#161c24"
RAISED = "#222b36"
WELL = "#080b0f"
TEXT = "#e8edf2"
MUTED = "#9aa7b5"
FAINT = "#5d6a78"
BLUE = "#63b3ff"
GREEN = "#4fd18b"
AMBER = "#ffc057"
RED = "#ff7a70"

_STYLE = f"""
QFrame[role="panel"] {{ background: {PANEL}; border-radius: 8px; }}
QLabel[role="heading"] {{ color: {MUTED}; font-size: 12px; font-weight: 600; letter-spacing: 1px; }}
QLabel[role="muted"] {{ color: {MUTED}; }}
QLabel[role="large"] {{ font-size: 19px; }}
QLabel[role="title"] {{ font-size: 26px; font-weight: 600; }}
QLabel[role="say"] {{ font-size: 21px; }}
QLabel[role="figure"] {{ font-size: 40px; font-weight: 600; }}
QLabel[role="small"] {{ font-size: 13px; }}
QLabel[role="badge"] {{ background: {RAISED}; border-radius: 4px; padding: 3px 8px; }}
QLabel[role="badge"] {{ font-size: 13px; }}
QLabel[tone="good"] {{ color: {GREEN}; }}
QLabel[tone="caution"] {{ color: {AMBER}; }}
QLabel[tone="bad"] {{ color: {RED}; }}
QLabel[tone="quiet"] {{ color: {MUTED}; }}
QLabel[role="alarm"] {{ font-size: 17px; font-weight: 600; border-radius: 6px; padding: 0 10px; }}
QLabel[role="alarm"] {{ background: #a5231b; color: white; }}
QLabel[role="alarm"][tone="flash"] {{ background: white; color: #a5231b; }}
QLabel[role="fault"] {{ background: {AMBER}; color: black; font-weight: 600; padding: 4px 10px; }}
QFrame[role="panel"][tone="bad"] {{ border: 2px solid {RED}; }}
QFrame[role="panel"][tone="say"] {{ background: #14304d; }}
QLabel:disabled {{ color: {FAINT}; }}
QPushButton {{
    background: {RAISED}; border: 1px solid {RAISED}; border-radius: 6px; padding: 6px;
}}
QPushButton:hover, QPushButton:focus {{ border-color: {BLUE}; }}
QPushButton:checked {{ background: #1c3f63; color: #d6ebff; }}
QPushButton[role="answer"], QPushButton[role="hangup"] {{
    font-size: 18px; font-weight: 600; padding: 8px 22px; color: white;
}}
QPushButton[role="answer"] {{ background: #1c7d4b; }}
QPushButton[role="hangup"] {{ background: #a5352e; }}
QPushButton[role="second"] {{ font-size: 16px; padding: 9px 14px; }}
QPushButton[role="urgent"] {{ background: {AMBER}; color: black; font-weight: 600; padding: 9px; }}
QPushButton[role="small"] {{ font-size: 13px; padding: 5px 8px; }}
QPushButton[role="tab"] {{ font-size: 13px; padding: 4px 9px; }}
QPushButton[role="tab"]:!checked {{ background: transparent; border-color: transparent; }}
QPushButton[role="tab"]:hover, QPushButton[role="tab"]:focus {{ border-color: {BLUE}; }}
QPushButton:disabled {{ background: transparent; border: 1px dashed #303b48; color: {FAINT}; }}
QLineEdit {{ background: {WELL}; border: 1px solid #303b48; border-radius: 6px; padding: 6px; }}
QComboBox {{ padding: 7px; }}
QCheckBox::indicator {{ width: 14px; height: 14px; border: 1px solid {MUTED}; border-radius: 3px; }}
QCheckBox::indicator:checked {{ background: {BLUE}; }}
QPlainTextEdit {{ background: transparent; border: none; }}
QLineEdit:focus {{ border-color: {BLUE}; }}
QListWidget, QTreeWidget, QScrollArea {{ background: transparent; border: none; outline: none; }}
QListWidget::item:selected {{ background: #1c3f63; border-radius: 4px; }}
QTreeWidget::item {{ padding: 4px; }}
QTreeWidget::item:selected, QMenu::item:selected {{ background: #1c3f63; color: {TEXT}; }}
QHeaderView::section {{ background: {RAISED}; color: {MUTED}; border: none; padding: 4px 6px; }}
QMenu {{ background: {RAISED}; }}
QMenu::item {{ padding: 6px 14px; }}
QSlider::groove:horizontal {{ height: 4px; background: #303b48; border-radius: 2px; }}
QSlider::handle:horizontal {{
    width: 14px; margin: -5px 0; border-radius: 7px; background: {BLUE};
}}
QSlider::handle:horizontal:disabled {{ background: #303b48; }}
QProgressBar {{ background: {RAISED}; border: none; border-radius: 3px; max-height: 6px; }}
QProgressBar::chunk {{ background: {GREEN}; border-radius: 3px; }}
QScrollBar {{ background: transparent; }}
QScrollBar:vertical {{ width: 8px; }}
QScrollBar:horizontal {{ height: 8px; }}
QScrollBar::handle {{ background: #303b48; border-radius: 4px; min-height: 24px; min-width: 24px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ width: 0; height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: transparent; }}
QToolTip {{ background: {RAISED}; color: {TEXT}; border: none; padding: 6px; }}
"""


def apply(app: QApplication) -> None:
    app.setStyle("Fusion")
    palette = QPalette(QColor(RAISED), QColor(BACKGROUND))
    for role in ("WindowText", "Text", "ButtonText"):
        palette.setColor(QPalette.ColorRole[role], QColor(TEXT))
    palette.setColor(QPalette.ColorRole.PlaceholderText, QColor(FAINT))
    app.setPalette(palette)
    font = QFont(["Inter", "Segoe UI", "Helvetica Neue", "DejaVu Sans"])
    font.setPixelSize(15)
    font.setFeature(QFont.Tag(b"tnum"), 1)  # Digits of one width, so that clocks do not jiggle.
    app.setFont(font)
    app.setStyleSheet(_STYLE)


class Label(QLabel):
    """Always plain text: much of what the console shows was written by the caller."""

    def __init__(self, text: str = "", role: str = "", *, shrinks: bool = False) -> None:
        super().__init__(text)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setProperty("role", role)
        if shrinks:  # However long the text, it cannot push the window wider.
            self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)

    def say(self, text: str, tone: str = "") -> None:
        self.setText(text)
        set_tone(self, tone)


def set_tone(widget: QWidget, tone: str) -> None:
    if (widget.property("tone") or "") != tone:
        widget.setProperty("tone", tone)
        if style := widget.style():  # Has Qt look at the property again.
            style.unpolish(widget)
            style.polish(widget)


def offer(widget: QWidget, why_not: str = "") -> None:
    """A widget's tooltip says why it is disabled, or else which key works it."""
    widget.setEnabled(not why_not)
    widget.setToolTip(why_not or widget.property("key") or "")


def give_key(
    widget: QWidget,
    key: str,
    action: Callable[[], object] | None = None,
    *,
    once: bool = False,
    anywhere: bool = False,
) -> None:
    """The key works while the widget is shown and enabled. By default it presses it.

    With `once` it does not repeat when held; with `anywhere` it works in every window.
    """
    if action is None:
        action = widget.click if isinstance(widget, QAbstractButton) else widget.setFocus
        widget.setProperty("key", key)
        widget.setToolTip(widget.toolTip() or key)
    shortcut = QShortcut(QKeySequence(key), widget, action)
    shortcut.setAutoRepeat(not once and not isinstance(widget, QAbstractButton))
    if anywhere:
        shortcut.setContext(Qt.ShortcutContext.ApplicationShortcut)


def bring_up(window: QWidget) -> None:
    window.show()
    window.raise_()
    window.activateWindow()


def pixel_font(widget: QWidget, size: int) -> QFont:
    font = QFont(widget.font())
    font.setPixelSize(size)
    return font


def button(text: str, role: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setProperty("role", role)
    made.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    return made


def titled(title: str, status: Label) -> QHBoxLayout:
    row = QHBoxLayout()
    row.addWidget(Label(title, "heading"), 1)
    row.addWidget(status)
    return row


class Panel(QFrame):
    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setProperty("role", "panel")


class ServerClock:
    """Waiting times are told by the server's clock, in case this computer's is wrong."""

    def __init__(self) -> None:
        self._ahead = timedelta()

    def set(self, now: datetime) -> None:
        self._ahead = now - datetime.now(UTC)

    def now(self) -> datetime:
        return datetime.now(UTC) + self._ahead

    def since_s(self, then: datetime) -> float:
        return max(0, (self.now() - then).total_seconds())


def minutes(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


def time_of_day(at: datetime) -> str:
    return at.astimezone().strftime("%H:%M:%S")


def date_and_time(at: datetime) -> str:
    return at.astimezone().strftime("%Y-%m-%d %H:%M:%S")


def sentence(text: str) -> str:
    return one_line(text[:1].upper() + text[1:])


def one_line(text: str) -> str:
    return " ".join(text.split())
