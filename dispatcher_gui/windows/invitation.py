"""The link to the caller page: showing it, sending it and revoking it."""

from collections.abc import Callable
from typing import Literal

import segno
from PyQt6 import sip
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QImage, QPixmap
from PyQt6.QtWidgets import QDialog, QGridLayout, QLineEdit, QWidget

from control_protocol.api import Call, PageLink
from dispatcher_gui.connection.link import Link
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, button

QR_SIDE = 240
# The phone leaves the caller's ear to open the link, and a page cannot switch the loudspeaker on.
WORDS = (
    "Say: “If it is safe, put me on speaker now. I am sending you a link. "
    "Stay on the call, tap the link, then Share video.”"
)


def qr_code(text: str, pixel_ratio: float) -> QPixmap:
    """Dark on white, with its quiet zone, and a whole number of pixels to each module."""
    rows = list(segno.make_qr(text, error="m").matrix_iter(border=4))
    side, greys = len(rows), bytes(0 if dark else 255 for row in rows for dark in row)
    image = QImage(greys, side, side, side, QImage.Format.Format_Grayscale8)
    pixels = side * max(2, int(QR_SIDE * pixel_ratio / side))
    code: QPixmap = QPixmap.fromImage(image.scaled(pixels, pixels))
    code.setDevicePixelRatio(pixel_ratio)
    return code


class Invitation(QDialog):
    """Nothing is sent unasked: a chime could give away a caller who is hiding."""

    def __init__(
        self,
        desk: QWidget,
        link: Link,
        call: Call,
        made: PageLink,
        tell: Callable[[str, str], None],
    ) -> None:
        super().__init__(desk)
        self._link, self._call_id, self._tell_at_desk = link, call.id, tell
        self._known = {phone.id for phone in call.phones}
        self.code, self.url, self.number = Label(), QLineEdit(), QLineEdit(made.number or "")
        self.by_sms, self.by_sip = button("Send by SMS"), button("Send by SIP MESSAGE")
        self.revoke, close = button("Revoke"), button("Close")
        self.warning, self.outcome = Label(shrinks=True), Label(shrinks=True)
        self.url.setReadOnly(True)
        self.url.setAccessibleName("The link")
        self.number.setAccessibleName("Phone number")
        self.number.setPlaceholderText("Phone number" if made.can_sms else "No SMS gateway")
        for part in (self.number, self.by_sms):
            theme.offer(part, "The server has no SMS gateway" * (not made.can_sms))
        words = Label(WORDS)
        for label in (words, self.warning, self.outcome):
            label.setWordWrap(True)
        grid = QGridLayout(self)
        grid.addWidget(self.code, 0, 0, 7, 1)
        wide = {0: words, 1: self.url, 3: self.by_sip, 4: self.warning, 5: self.outcome}
        for row, whole in wide.items():
            grid.addWidget(whole, row, 1, 1, 2)
        for row, left, right in ((2, self.number, self.by_sms), (6, self.revoke, close)):
            grid.addWidget(left, row, 1)
            grid.addWidget(right, row, 2)
        grid.setRowStretch(5, 1)
        self.by_sms.clicked.connect(lambda: self._send("sms"))
        self.by_sip.clicked.connect(lambda: self._send("sip"))
        self.revoke.clicked.connect(self._revoke)
        close.clicked.connect(self.close)
        link.call_changed.connect(self._follow)
        (self.by_sms if made.can_sms else self.by_sip).setDefault(True)
        self.setWindowTitle(f"Link for {theme.one_line(call.caller.label)[:40]}")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setMinimumWidth(760)
        self._show_link(made)
        self.show()
        (self.number if made.can_sms else self.by_sip).setFocus()

    def _show_link(self, made: PageLink) -> None:
        self.code.setPixmap(qr_code(made.url, self.devicePixelRatioF()))
        self.url.setText(made.url)
        self.url.setCursorPosition(0)
        self.warning.say(f"▲ {theme.sentence(made.warning)}" if made.warning else "", "caution")

    def _send(self, how: Literal["sip", "sms"]) -> None:
        def sent(made: PageLink) -> None:
            if not sip.isdeleted(self):
                self._show_link(made)
            if reason := made.sent and made.sent.reason:
                self._tell(f"the link was not sent: {reason}")
            else:
                self._tell("the link was sent", "good")

        call_id, to = self._call_id, self.number.text().strip()
        self._tell("sending…", "quiet")
        self._link.ask(lambda client: client.link(call_id, how, to), sent, self._tell)

    def _revoke(self) -> None:
        def revoked(_: None) -> None:
            if not sip.isdeleted(self):
                self.close()
            self._tell_at_desk("the link was revoked", "good")

        call_id = self._call_id
        self._link.ask(lambda client: client.revoke_link(call_id), revoked, self._tell)

    def _follow(self, call: Call) -> None:
        """It gets out of the way of the video."""
        pages = {phone.id for phone in call.phones if phone.device and phone.device.page}
        if call.id == self._call_id and (pages - self._known or call.ended_at):
            self.close()

    def _tell(self, text: str, tone: str = "caution") -> None:
        if sip.isdeleted(self):
            self._tell_at_desk(text, tone)
        else:
            self.outcome.say(theme.sentence(text), tone)
