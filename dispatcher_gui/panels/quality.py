"""How well the call's sound and video are getting through."""

from collections.abc import Callable

from PyQt6.QtCore import QRect, Qt
from PyQt6.QtGui import QColor, QPainter, QPaintEvent
from PyQt6.QtWidgets import QGridLayout, QScrollArea, QVBoxLayout, QWidget

from control_protocol.quality import Quality, SpacingBin, StreamQuality
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label

GOOD_MOS, FAIR_MOS = 4.03, 3.6  # G.107's "satisfied" and "some dissatisfied" begin here.
UNKNOWN = "–"


def _figure(value: float | None, unit: str, digits: int = 0) -> str:
    return UNKNOWN if value is None else f"{value:.{digits}f}{unit}"


_ROWS: dict[str, Callable[[StreamQuality], str]] = {
    "Lost": lambda q: f"{q.lost} ({_figure(q.loss_percent, '%', 1)})",
    "Reordered, late": lambda q: f"{q.reordered}, {q.late}",
    "Duplicates": lambda q: str(q.duplicates),
    "Jitter": lambda q: _figure(q.jitter_ms, " ms", 1),
    "Round trip": lambda q: _figure(q.round_trip_ms, " ms"),
    "kbit/s in, out": lambda q: f"{_figure(q.received_kbps, '')}, {_figure(q.sent_kbps, '')}",
    "Encrypted": lambda q: (q.encryption or "no").split()[0],
}


def verdict(quality: Quality | None) -> tuple[str, str]:
    """A few words on the last ten seconds of sound, and their tone; none if there was none."""
    mos = quality.audio.recent_mos if quality and quality.audio else None
    if mos is None:
        return "", ""
    if mos >= GOOD_MOS:
        return f"Line good, MOS {mos:.1f}", "good"
    return (
        (f"Line fair, MOS {mos:.1f}", "caution")
        if mos >= FAIR_MOS
        else (f"Line poor, MOS {mos:.1f}", "bad")
    )


class Histogram(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.bins: list[SpacingBin] = []
        self.setFixedHeight(54)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        most = max((entry.packets for entry in self.bins), default=0)
        if not most:
            return
        width, height = self.width() // len(self.bins), self.height() - 16
        with QPainter(self) as painter:
            font = painter.font()
            font.setPixelSize(11)
            painter.setFont(font)
            painter.setPen(QColor(theme.MUTED))
            for place, entry in enumerate(self.bins):
                bar = max(2, height * entry.packets // most) if entry.packets else 0
                left = place * width
                painter.fillRect(left + 3, height - bar, width - 6, bar, QColor(theme.BLUE))
                name = "more" if entry.up_to_ms is None else f"≤{entry.up_to_ms}"
                painter.drawText(QRect(left, height, width, 16), Qt.AlignmentFlag.AlignCenter, name)


class QualityPanel(QScrollArea):
    def __init__(self) -> None:
        super().__init__()
        self.rating, self.device = Label(shrinks=True), Label(role="muted", shrinks=True)
        self.budget, self.histogram = Label(role="muted", shrinks=True), Histogram()
        self.cells = {name: (Label(), Label()) for name in _ROWS}
        self._headings = (Label(role="heading"), Label(role="heading"))
        page, grid = QWidget(), QGridLayout()
        page.setStyleSheet("QWidget { background: transparent; font-size: 13px; }")
        grid.setVerticalSpacing(2)
        for row, (name, cells) in enumerate({"": self._headings, **self.cells}.items()):
            for column, cell in enumerate((Label(name, "muted"), *cells)):
                grid.addWidget(cell, row, column)
        layout = QVBoxLayout(page)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.setSpacing(4)
        layout.addWidget(self.rating)
        layout.addLayout(grid)
        layout.addWidget(Label("Milliseconds between audio packets", "muted"))
        layout.addWidget(self.histogram)
        layout.addWidget(self.device)
        layout.addWidget(self.budget)
        layout.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def show_quality(self, quality: Quality | None) -> None:
        quality = quality or Quality()
        audio, load = quality.audio, quality.device
        if audio is None or audio.mos is None:
            self.rating.say("No sound to rate", "quiet")
        else:
            self.rating.say(f"Whole call: MOS {audio.mos:.2f}, R factor {audio.r_factor:.0f}")
        for heading, title in zip(self._headings, ("AUDIO", "VIDEO"), strict=True):
            heading.setText(title)
        for name, cells in self.cells.items():
            for cell, stream in zip(cells, (audio, quality.video), strict=True):
                cell.setText(_ROWS[name](stream) if stream and stream.packets else UNKNOWN)
        self.histogram.bins = audio.spacing if audio else []
        self.histogram.update()
        kbps = quality.link.budget_kbps if quality.link else None
        self.budget.setText(f"Budget for pictures and video: {_figure(kbps, ' kbit/s')}")
        self.budget.setVisible(kbps is not None)
        self.device.setText(
            f"Phone: {load.cpu_percent:.0f}% CPU; {load.sent_kbps:.0f} kbit/s up, "
            f"{load.received_kbps:.0f} down"
            if load
            else "The phone reports no CPU or network use"
        )
