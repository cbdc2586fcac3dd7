"""Where the caller is: the area of doubt, the track and the address. It needs no tiles."""

from collections.abc import Iterable

from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import (
    QColor,
    QKeyEvent,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QPolygonF,
    QWheelEvent,
)
from PyQt6.QtWidgets import QWidget

from control_protocol.api import Event
from control_protocol.geometry import Point
from control_protocol.location import Location
from dispatcher_gui.panels.map_tiles import Tiles
from dispatcher_gui.panels.mercator import View, round_length_m
from dispatcher_gui.panels.stage import Wheel
from dispatcher_gui.widgets import theme

MAX_TRACK, FITTED_TRACK = 200, 10
SCALE_PIXELS = 90
PAN_PIXELS = 40

_PANS = {
    Qt.Key.Key_Left: (-1, 0),
    Qt.Key.Key_Right: (1, 0),
    Qt.Key.Key_Up: (0, -1),
    Qt.Key.Key_Down: (0, 1),
}
_ZOOMS = {Qt.Key.Key_Plus: 1, Qt.Key.Key_Equal: 1, Qt.Key.Key_Minus: -1}


class MapPanel(QWidget):
    """It follows the caller until it is moved by hand; a double click or 0 has it follow again."""

    def __init__(self, tiles: Tiles) -> None:
        super().__init__()
        self.location: Location | None = None
        self._tiles = tiles
        self._track: dict[int, Point] = {}
        self._outline: list[Point] = []
        self._chosen: View | None = None
        self._grip, self._wheel = QPointF(), Wheel()
        self.setMinimumHeight(150)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setAccessibleName("Map")
        tiles.changed.connect(self.update)

    @property
    def track(self) -> list[Point]:
        return list(self._track.values())

    @property
    def view(self) -> View | None:
        if (here := self._here) is None:
            return None
        points = [here, *self._outline, *self.track[-FITTED_TRACK:]]
        return self._chosen or View.fitting(points, self.width() - 50, self.height() - 60)

    @property
    def _here(self) -> Point | None:
        where = self.location
        if where is None or where.lat is None or where.lon is None:
            return None
        return where.lat, where.lon

    def clear(self) -> None:
        self._track, self._chosen = {}, None
        self.show_location(None)

    def show_location(self, location: Location | None) -> None:
        if location != self.location:
            self.location, self._outline = location, location.outline if location else []
            self.setAccessibleDescription(str(location or ""))
            self.update()

    def add(self, events: Iterable[Event]) -> None:
        fixes = (e for e in events if e.kind == "location" and e.data.get("lat") is not None)
        if new := {event.id: (event.data["lat"], event.data["lon"]) for event in fixes}:
            self._track = dict(sorted((self._track | new).items())[-MAX_TRACK:])
            self.update()

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        self._steer(steps=self._wheel.notches(event))

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self._grip = event.position() if event else self._grip

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        assert event is not None
        moved, self._grip = self._grip - event.position(), event.position()
        self._steer(moved.x(), moved.y())

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self._chosen = None
        self.update()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        assert event is not None
        if event.key() == Qt.Key.Key_0:
            self.mouseDoubleClickEvent(None)
        for key, (right, down) in _PANS.items():
            if event.key() == key:
                self._steer(PAN_PIXELS * right, PAN_PIXELS * down)
        self._steer(steps=next((s for key, s in _ZOOMS.items() if event.key() == key), 0))

    def _steer(self, right: float = 0, down: float = 0, steps: int = 0) -> None:
        if (right or down or steps) and (view := self.view) is not None:
            self._chosen = view.moved(right, down).zoomed(steps)
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.WELL))
            painter.setFont(theme.pixel_font(self, 12))
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            if (view := self.view) is None:
                address = self.location and f"{self.location.address[:200]}\n\nNo coordinates"
                painter.setFont(self.font())
                painter.setPen(QColor(theme.MUTED))
                wrapped = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value
                painter.drawText(self.rect(), wrapped, address or "No location")
                return
            painter.translate(QRectF(self.rect()).center())
            self._paint_ground(painter, view)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            self._paint_caller(painter, view)
            painter.resetTransform()
            self._paint_legend(painter, view)

    def _paint_ground(self, painter: QPainter, view: View) -> None:
        """A grid as wide as the scale bar, with whatever tiles there are on top of it."""
        step, width, height = self._scale(view)[1], self.width(), self.height()
        x, y = (offset % step for offset in view.offset(self._here or (0, 0)))
        painter.setPen(QColor(theme.RAISED))
        reach = int(max(width, height) / step / 2) + 2
        for line in (step * number for number in range(-reach, reach)):
            painter.drawLine(QLineF(x + line, -height, x + line, height))
            painter.drawLine(QLineF(-width, y + line, width, y + line))
        if (deepest := self._tiles.max_zoom) is not None:
            zoom = min(view.zoom + (self.devicePixelRatioF() > 1.5), deepest)
            for tile, left, top, size in view.tiles(zoom, width, height):
                if part := self._tiles.part(tile):
                    painter.drawImage(QRectF(left, top, size, size), *part)

    def _paint_caller(self, painter: QPainter, view: View) -> None:
        def placed(points: Iterable[Point]) -> list[QPointF]:
            return [QPointF(*view.offset(point)) for point in points]

        painter.setPen(QPen(QColor("#2f8fff"), 2))
        painter.setBrush(QColor(47, 143, 255, 56))
        painter.drawPolygon(QPolygonF(placed(self._outline)))
        track = placed(self.track)
        painter.setPen(QPen(QColor("#e08a00"), 2))
        painter.setBrush(QColor("#e08a00"))
        painter.drawPolyline(QPolygonF(track))
        for fix in track[:-1]:
            painter.drawEllipse(fix, 2, 2)
        painter.setPen(QPen(QColor("white"), 2))
        painter.setBrush(QColor("#d6281e"))
        painter.drawEllipse(placed([self._here or (0, 0)])[0], 6, 6)

    def _paint_legend(self, painter: QPainter, view: View) -> None:
        assert self.location is not None
        width, bottom = self.width(), self.height()

        def write(text: str, x: float, y: float, room: float) -> None:
            metrics = painter.fontMetrics()
            text = metrics.elidedText(theme.one_line(text), Qt.TextElideMode.ElideRight, int(room))
            if text:
                box = QRectF(x, y, metrics.horizontalAdvance(text) + 8, 18)
                box.translate(-box.width() * (x >= width), 0)
                painter.fillRect(box, QColor(8, 11, 15, 215))
                painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

        painter.setPen(QPen(QColor(theme.TEXT), 2))
        lines = (self.location.address, self.location.position)
        for row, line in enumerate(filter(None, lines)):
            write(line, 0, 18 * row, width - 44)
        write("N ↑", width, 0, 40)
        write(self._tiles.credit, width, bottom - 18, width - SCALE_PIXELS - 24)
        length_m, pixels = self._scale(view)
        write(
            f"{length_m:g} m" if length_m < 1000 else f"{length_m / 1000:g} km", 0, bottom - 30, 99
        )
        painter.fillRect(QRectF(0, bottom - 12, pixels + 8, 12), QColor(8, 11, 15, 215))
        corners = ((4, 10), (4, 4), (4 + pixels, 4), (4 + pixels, 10))
        painter.drawPolyline(QPolygonF([QPointF(x, bottom - up) for x, up in corners]))
        if self.hasFocus():
            painter.setPen(QColor(theme.BLUE))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.drawRect(self.rect())

    @staticmethod
    def _scale(view: View) -> tuple[float, float]:
        """A round length, in metres and in pixels."""
        length_m = round_length_m(SCALE_PIXELS * view.metres_per_pixel)
        return length_m, length_m / view.metres_per_pixel
