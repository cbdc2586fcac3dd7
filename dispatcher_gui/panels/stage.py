"""What the call-taker sees of the scene: live video, and the pictures."""

import time

from PyQt6.QtCore import QPoint, QPointF, QRect, QRectF, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import (
    QColor,
    QIcon,
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QPixmap,
    QTransform,
    QWheelEvent,
)
from PyQt6.QtWidgets import (
    QHBoxLayout,
    QListWidget,
    QListWidgetItem,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from control_protocol.api import OWN_PHONE, Call, Event, Picture, State
from control_protocol.controls import Sharing
from control_protocol.messages import preview_name, previewed_by
from control_protocol.quality import LinkQuality
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import Label, Panel, button, titled

FROZEN_S = 1.5
_STILLS_S = 10  # Over a weak link, frames may be this far apart with nothing broken.
THUMBNAIL = QSize(56, 42)
BLURRED = QSize(12, 12)  # Enough to tell light from dark, and that something moves.
WHEEL_NOTCH = 120

_PICTURE = Qt.ItemDataRole.UserRole
_CENTRED = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value


def shrunk(image: QImage, size: QSize) -> QImage:
    """Roughly first, since smoothing megapixels would hold up the screen."""
    fit = Qt.AspectRatioMode.KeepAspectRatio
    return image.scaled(size * 4, fit).scaled(size, fit, Qt.TransformationMode.SmoothTransformation)


class Wheel:
    """Counts whole notches, which a touchpad gives in fractions."""

    def __init__(self) -> None:
        self._turned = 0

    def notches(self, event: QWheelEvent | None) -> int:
        self._turned += event.angleDelta().y() if event else 0
        whole = int(self._turned / WHEEL_NOTCH)
        self._turned -= whole * WHEEL_NOTCH
        return whole


class Screen(QWidget):
    """An image fitted to the space, or a line of text in its place."""

    painted = signal()
    double_clicked = signal()
    wheeled = signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.image: QImage | None = None
        self.placeholder = ""
        self.blurred = False
        #: A part to draw a line round, in shares of the image's width and height.
        self.marked: QRectF | None = None
        self._wheel = Wheel()
        self.setMinimumSize(160, 60)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)

    def show_image(self, image: QImage | None) -> None:
        self.image = image
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.WELL))
            if self.image is None:
                painter.setPen(QColor(theme.MUTED))
                painter.drawText(self.rect().adjusted(16, 0, -16, 0), _CENTRED, self.placeholder)
                return
            size = self.image.size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio)
            target = QRect(QPoint(), size)
            target.moveCenter(self.rect().center())
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.drawImage(target, shrunk(self.image, BLURRED) if self.blurred else self.image)
            if self.blurred:
                painter.fillRect(target, QColor(0, 0, 0, 120))
                painter.setPen(QColor(theme.TEXT))
                painter.drawText(target, _CENTRED, "Blurred")
            elif self.marked is not None:
                to_screen = QTransform(
                    target.width(), 0, 0, target.height(), target.x(), target.y()
                )
                painter.setPen(QPen(QColor(theme.AMBER), 2, Qt.PenStyle.DashLine))
                painter.drawRect(to_screen.mapRect(self.marked).adjusted(1, 1, -1, -1))
        self.painted.emit()

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self.double_clicked.emit()

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if notches := self._wheel.notches(event):
            self.wheeled.emit(notches)


def _why_no_video(call: Call | None) -> str:
    if call is None or call.state is State.ENDED:
        return "No video"
    if call.state is State.RINGING:
        return "Answer to see the scene" if call.is_waiting else "Calling back…"
    if call.device is not None and call.device.paused:
        return "The phone is locked, or the page is out of view. Ask the caller to go back to it"
    if "video" in call.streams and call.steered == OWN_PHONE:
        return "Waiting for video…"
    if call.device is None:
        return "No video. Send a link, or turn the camera on to ask the phone for it"
    if "camera" not in call.device.controls:
        return "This phone sends no video"
    if call.device.sharing is not Sharing.VIDEO:
        return f"The caller shares {call.device.shares}"
    if call.device.no_video:
        return "Video cannot be sent from this phone. See its pictures"
    return "Waiting for video…" if call.device.values.get("camera") else "The camera is off"


class VideoPanel(Panel):
    def __init__(self) -> None:
        super().__init__()
        self.view = Screen()
        self.status = Label(role="heading")
        self.blur = button("Blur", "tab")
        self.blur.setCheckable(True)
        self.blur.toggled.connect(self._set_blurred)
        self._frame_at_s = 0.0
        self.advice, self.improve = Label(shrinks=True), button("Improve", "tab")
        self._advised_by = 0  # The event's id.
        self.limit = Label(role="small", shrinks=True)
        self.limit.hide()
        self.advice.hide()
        self.improve.hide()
        self.top = top = titled("VIDEO", self.status)
        top.setSpacing(2)
        top.addWidget(self.improve)
        top.addWidget(self.blur)
        self.column = layout = QVBoxLayout(self)
        layout.setContentsMargins(9, 4, 9, 9)
        layout.setSpacing(4)
        layout.addLayout(top)
        layout.addWidget(self.view)
        layout.addWidget(self.limit)
        layout.addWidget(self.advice)

    def clear(self) -> None:
        self._advised_by = 0
        self.advice.clear()
        self.show_limit(None)
        self.show_frame(None)

    def advise(self, event: Event) -> None:
        if event.id > self._advised_by:
            self._advised_by = event.id
            self.advice.say(f"▲ {event.text}" * bool(event.data.get("fault")), "caution")

    def show_call(self, call: Call | None) -> None:
        self.view.placeholder = _why_no_video(call)
        self.view.show_image(self.view.image if call and call.is_in_progress else None)

    def show_limit(self, link: LinkQuality | None, is_ours: bool = False) -> None:
        """`is_ours` if this console's own link is too weak for the video."""
        is_theirs = link is not None and link.is_limit
        text = f"▲ The {'caller' if is_theirs else 'console'}'s link is weak: less video"
        self.limit.say(text * (is_theirs or is_ours), "caution")
        self.limit.setVisible(is_theirs or is_ours)

    def show_frame(self, image: QImage | None) -> None:
        self._frame_at_s = time.monotonic()
        self.view.show_image(image)

    def tick(self) -> None:
        age_s = time.monotonic() - self._frame_at_s
        self.advice.setVisible(self.view.image is not None and bool(self.advice.text()))
        self.improve.setVisible(self.view.image is not None)
        if self.view.image is None:
            self.status.say("")
        elif FROZEN_S < age_s < _STILLS_S and self.limit.text():
            self.status.say(f"STILL, {age_s:.0f} S OLD", "caution")
        elif age_s > FROZEN_S:
            self.status.say(f"FROZEN FOR {theme.minutes(age_s)}", "bad")
        else:
            self.status.say("● LIVE", "good")

    def _set_blurred(self, blurred: bool) -> None:
        self.view.blurred = blurred
        self.view.update()


class PicturesPanel(Panel):
    """Keeps thumbnails only; a picture that is picked is fetched again."""

    wanted = signal(Picture)

    def __init__(self) -> None:
        super().__init__()
        self.view = Screen()
        self.view.placeholder = "No pictures"
        self.view.setToolTip("Double-click for full size")
        self.view.double_clicked.connect(self.open_full_size)
        self.caption = Label(role="heading")
        self.flag, self.retake = Label(role="small", shrinks=True), button("Retake", "small")
        self._blurs: dict[str, Event] = {}
        self._shown: Picture | None = None
        self.strip = QListWidget()
        self.strip.setFlow(QListWidget.Flow.LeftToRight)
        self.strip.setIconSize(THUMBNAIL)
        self.strip.setFixedHeight(THUMBNAIL.height() + 16)
        self.strip.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.strip.currentItemChanged.connect(self._pick)
        self._items: dict[str, QListWidgetItem] = {}
        self._thumbnails: dict[str, QImage] = {}
        layout = QVBoxLayout(self)
        layout.addLayout(titled("PICTURES", self.caption))
        layout.addWidget(self.view)
        layout.addLayout(flag := QHBoxLayout())
        flag.addWidget(self.flag, 1)
        flag.addWidget(self.retake)
        layout.addWidget(self.strip)
        self.clear()

    def clear(self) -> None:
        with QSignalBlocker(self.strip):
            self.strip.clear()
        self.strip.hide()
        self.hide()  # The video has the room until there is a picture.
        self._items.clear()
        self._thumbnails.clear()
        self.caption.clear()
        self.view.show_image(None)
        self._blurs, self._shown = {}, None
        self._show_flag()

    def flag_blur(self, event: Event) -> None:
        self._blurs[event.data["name"]] = event
        self._show_flag()

    def _show_flag(self) -> None:
        shown, self.view.marked = self._shown, None
        if shown is not None and (blur := self._blurs.get(shown.name)):
            self.flag.say(f"▲ Blurred by movement, {blur.data['length_px']} px", "caution")
            left, top, right, bottom = blur.data["box"]
            corner = QPointF(left / shown.width, top / shown.height)
            self.view.marked = QRectF(corner, QPointF(right / shown.width, bottom / shown.height))
        for part in (self.flag, self.retake):
            part.setVisible(self.view.marked is not None)
        self.view.update()

    def expect(self, picture: Picture) -> None:
        """A full picture takes its preview's place, and leaves the call-taker's choice alone."""
        if picture.name in self._items or previewed_by(picture.name) in self._items:
            return
        if item := self._items.pop(preview_name(picture.name), None):
            self._thumbnails.pop(preview_name(picture.name), None)
            self._items[picture.name] = item
            item.setData(_PICTURE, picture)
            self.wanted.emit(picture)
        else:
            item = self._items[picture.name] = QListWidgetItem(self.strip)
            item.setData(_PICTURE, picture)
            item.setSizeHint(THUMBNAIL + QSize(10, 6))
            self.strip.setVisible(len(self._items) > 1)
            self.strip.setCurrentItem(item)
            self.show()

    def set_blurred(self, blurred: bool) -> None:
        self.view.blurred = blurred
        self.view.update()
        for name in self._thumbnails:
            self._show_thumbnail(name)

    def step(self, by: int) -> None:
        self.strip.setCurrentRow(max(0, min(self.strip.currentRow() + by, self.strip.count() - 1)))

    def show_picture(self, picture: Picture, image: QImage) -> None:
        if (item := self._items.get(picture.name)) is None:
            return
        self._thumbnails[picture.name] = shrunk(image, THUMBNAIL * self.devicePixelRatioF())
        self._show_thumbnail(picture.name)
        if item is self.strip.currentItem():
            self._shown = picture
            self._show_flag()
            self.view.show_image(image)
            size = "PREVIEW" if previewed_by(picture.name) else f"{picture.width}×{picture.height}"
            self.caption.setText(f"{theme.time_of_day(picture.at)}  {size}")

    def _pick(self, item: QListWidgetItem | None) -> None:
        if item is not None:
            self.wanted.emit(item.data(_PICTURE))

    def _show_thumbnail(self, name: str) -> None:
        small = self._thumbnails[name]
        if self.view.blurred:
            smoothly = Qt.TransformationMode.SmoothTransformation
            small = shrunk(small, BLURRED / 2).scaled(small.size(), transformMode=smoothly)
        icon = QIcon(QPixmap.fromImage(small))
        icon.addPixmap(QPixmap.fromImage(small), QIcon.Mode.Selected)  # Else Qt tints it.
        self._items[name].setIcon(icon)

    def open_full_size(self) -> None:
        if self.view.image is not None and not self.view.blurred:
            canvas, window = Label(), QScrollArea(self)
            canvas.setPixmap(QPixmap.fromImage(self.view.image))
            window.setWidget(canvas)
            window.setWindowFlag(Qt.WindowType.Window)
            window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            window.setWindowTitle(f"Picture {self.caption.text()}")
            window.resize(canvas.size().boundedTo(QSize(1280, 720)))
            window.show()
