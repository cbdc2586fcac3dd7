"""The map's background, fetched through the server as it comes into view."""

import math
import time

from PyQt6.QtCore import QObject, QRectF, QTimer
from PyQt6.QtGui import QImage

from dispatcher_gui.connection.client import Client, NotFound
from dispatcher_gui.connection.link import Link
from dispatcher_gui.connection.media import read_image
from dispatcher_gui.panels.mercator import Tile
from dispatcher_gui.widgets.signal import signal

MAX_KEPT = 200
MAX_ASKED = 8  # At once, so that a slow tile server leaves connections for the call.
RETRY_S = 10


class Tiles(QObject):
    changed = signal()

    def __init__(self, link: Link) -> None:
        super().__init__()
        #: Why tiles are failing, while they are.
        self.trouble = ""
        self._link = link
        self._images: dict[Tile, QImage | None] = {}
        self._asked: set[Tile] = set()
        self._failed_at_s: dict[Tile, float] = {}
        self._retry = QTimer(self)
        self._retry.setSingleShot(True)
        self._retry.timeout.connect(self.changed)

    @property
    def max_zoom(self) -> int | None:
        return self._link.map_info.max_zoom

    @property
    def credit(self) -> str:
        return self.trouble or self._link.map_info.attribution

    def forget_requests(self) -> None:
        self._asked.clear()

    def part(self, tile: Tile) -> tuple[QImage, QRectF] | None:
        """The tile; or, where there is none, its part of a coarser one."""
        zoom, x, y = tile
        wanted = True
        for up in range(zoom + 1):
            parent = (zoom - up, x >> up, y >> up)
            if image := self._images.get(parent):
                size, within = image.width() / 2**up, 2**up - 1
                return image, QRectF((x & within) * size, (y & within) * size, size, size)
            if wanted and parent not in self._images:
                wanted = not self._ask(parent) and up < 6
        return None

    def _ask(self, tile: Tile) -> bool:
        """False for one that has just failed."""

        async def fetch(client: Client) -> QImage | None:
            try:
                image = await read_image(await client.tile(*tile))
            except NotFound:
                return None
            return None if image.isNull() else image

        if time.monotonic() - self._failed_at_s.get(tile, -math.inf) < RETRY_S:
            return False
        if tile not in self._asked and len(self._asked) < MAX_ASKED:
            self._asked.add(tile)
            self._link.ask(
                fetch, lambda image: self._keep(tile, image), lambda why: self._fail(tile, why)
            )
        return True

    def _keep(self, tile: Tile, image: QImage | None) -> None:
        self._asked.discard(tile)
        self._images[tile] = image
        if len(self._images) > MAX_KEPT:
            del self._images[next(iter(self._images))]
        self.trouble *= any(
            time.monotonic() - at_s < RETRY_S for at_s in self._failed_at_s.values()
        )
        self.changed.emit()

    def _fail(self, tile: Tile, why: str) -> None:
        now_s = time.monotonic()
        self._asked.discard(tile)
        recent = {t: at_s for t, at_s in self._failed_at_s.items() if now_s - at_s < RETRY_S}
        self._failed_at_s, self.trouble = recent | {tile: now_s}, f"▲ {why}"
        self._retry.start(1100 * RETRY_S)
        self.changed.emit()
