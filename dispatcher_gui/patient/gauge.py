"""A vital sign against its normal range: where it is now, and where it has been."""

from collections.abc import Iterable, Sequence

from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from PyQt6.QtWidgets import QWidget

from control_protocol import patient
from control_protocol.api import Vital
from control_protocol.ranges import Normal, is_uneven
from dispatcher_gui.widgets import theme

TREND_S, SHORTEST_TREND_S = 600, 30
GAP_S = 5  # No line is drawn across a longer time without numbers.

_BAND = "#2f5a4a"


class _Ranged(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.normal: Normal | None = None

    def show_range(self, normal: Normal | None) -> None:
        if normal != self.normal:
            self.normal = normal
            self.update()


class Gauge(_Ranged):
    """The normal range is the middle third of a bar; a pointer stands at the reading."""

    def __init__(self) -> None:
        super().__init__()
        self.value: float | None = None
        self._doubt: Sequence[float] = ()
        self._instead = ""
        self.setFixedHeight(30)

    @property
    def caption(self) -> str:
        usual = f"Normal {self.normal}" if self.normal else "No normal range for this age"
        return self._instead or usual

    def show_only(self, caption: str) -> None:
        """In place of the bar, for a reading that must not be set against it. "" puts it back."""
        if caption != self._instead:
            self._instead = caption
            self.update()

    def show_value(self, value: float | None, doubt: Sequence[float] = ()) -> None:
        """`doubt` is the lowest and the highest that the true value is likely to be."""
        if (value, doubt) != (self.value, self._doubt):
            self.value, self._doubt = value, doubt
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setFont(theme.pixel_font(self, 12))
            painter.setPen(QColor(theme.MUTED))
            below = QRectF(0, 14, self.width(), 16)
            painter.drawText(below, Qt.AlignmentFlag.AlignCenter, self.caption)
            if self.normal is not None and not self._instead:
                self._paint_bar(painter, self.normal)

    def _paint_bar(self, painter: QPainter, normal: Normal) -> None:
        def across(value: float) -> float:
            share = (1 + (value - normal.low) / (normal.high - normal.low)) / 3
            return min(max(share * self.width(), 6), self.width() - 6)

        painter.fillRect(QRectF(0, 8, self.width(), 3), QColor(theme.RAISED))
        painter.fillRect(QRectF(self.width() / 3, 6, self.width() / 3, 7), QColor(_BAND))
        painter.setPen(QPen(QColor(theme.TEXT), 1.5))
        if self._doubt:
            ends = [QPointF(across(end), 9.5) for end in (min(self._doubt), max(self._doubt))]
            painter.drawLine(*ends)
        if self.value is not None:
            x = across(self.value)
            painter.setBrush(QColor(theme.TEXT))
            painter.drawPolygon(QPolygonF([QPointF(x - 4, 1), QPointF(x + 4, 1), QPointF(x, 9)]))


class Trend(_Ranged):
    """The numbers of the last ten minutes, over the normal band."""

    def __init__(self) -> None:
        super().__init__()
        #: By their times, in seconds.
        self.values: dict[float, float] = {}
        self._uneven_s: set[float] = set()
        self.setMinimumSize(30, 20)

    def clear(self) -> None:
        self.values, self._uneven_s = {}, set()
        self.update()

    def add(self, vitals: Iterable[Vital]) -> None:
        """An uncalibrated pressure is left out: a line would pass it off as one number."""
        vitals = [vital for vital in vitals if not patient.is_uncalibrated(vital)]
        if new := {v.at.timestamp(): v.value for v in vitals if v.value is not None}:
            known = sorted((self.values | new).items())
            self.values = {at_s: value for at_s, value in known if at_s > known[-1][0] - TREND_S}
            uneven_s = {vital.at.timestamp() for vital in vitals if is_uneven(vital)}
            self._uneven_s = (self._uneven_s | uneven_s) & self.values.keys()
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.values:
            return
        times_s, band = list(self.values), self.normal[:2] if self.normal else ()
        length_s = max(SHORTEST_TREND_S, times_s[-1] - times_s[0])
        low, high = min(*self.values.values(), *band, 1e9), max(*self.values.values(), *band, 0)
        area = QRectF(self.rect()).adjusted(3, 4, -3, -4)

        def point(at_s: float, value: float) -> QPointF:
            share = (value - low) / (high - low) if high > low else 0.5
            x = area.right() - area.width() * (times_s[-1] - at_s) / length_s
            return QPointF(x, area.bottom() - area.height() * share)

        runs: list[list[QPointF]] = []
        for before_s, at_s in zip([0.0, *times_s], times_s, strict=False):
            runs += [[]] * (at_s - before_s > GAP_S)
            runs[-1].append(point(at_s, self.values[at_s]))
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillRect(self.rect(), QColor(theme.WELL))
            if band:
                top, bottom = (point(0, edge).y() for edge in reversed(band))
                painter.fillRect(QRectF(0, top, self.width(), bottom - top), QColor("#16291f"))
            painter.setFont(theme.pixel_font(self, 10))
            painter.setPen(QColor(theme.MUTED))
            corner = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignBottom
            painter.drawText(
                QRectF(self.rect()).adjusted(2, 0, 0, 0), corner, theme.minutes(length_s)
            )
            painter.setPen(QPen(QColor(theme.TEXT), 1))
            painter.setBrush(QColor(theme.TEXT))
            for run in runs:
                painter.drawPolyline(QPolygonF(run))
                painter.drawEllipse(run[-1], 1.5, 1.5)
            painter.setPen(QPen(QColor(theme.AMBER), 3))
            for at_s in self._uneven_s:
                painter.drawPoint(point(at_s, self.values[at_s]))
