"""Bringing the pictures that a device announces from the relay into the call's record."""

import asyncio
import contextlib
import hashlib
import io
import math
import secrets
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import PIL.Image

from control_protocol.api import Picture
from control_protocol.messages import Image, RelayAccess, previewed_by
from ftp_relay import credentials, jpeg
from ftp_relay.client import Collector, RelayDown
from ftp_relay.spool import Refused
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from sip_control.runtime.tasks import Tasks
from vital_signs.image import blur

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 5.0
PATIENCE_S = 3600  # After the call has ended.
SAVE_S = 2.0
BLUR_SIDE, BLUR_AFTER_S = 1024, 0.3
MAX_JUDGED_ZOOM = 7  # About 1.5×.

_T = TypeVar("_T")
_LOOKER = ThreadPoolExecutor(1, "blur")  # One for all calls, so that it takes a core at most.


@dataclass(frozen=True)
class RelayLink:
    """The relay as the server knows it. With no `host`, callers find it where they found us."""

    collector: Collector
    secret: str
    host: str | None
    port: int
    tls: bool
    max_pictures: int


class Pictures:
    def __init__(self, record: Record, tasks: Tasks, relay: RelayLink) -> None:
        self._record = record
        self._tasks = tasks
        self._relay = relay
        self._box: str | None = None
        self._fetches: dict[str, asyncio.Task[None]] = {}
        self._turn, self._direct_turn, self._blur_turn = (asyncio.Lock() for _ in range(3))

    def access(self, our_host: str) -> RelayAccess:
        self._box = self._box or credentials.new_box()
        return RelayAccess(
            host=self._relay.host or our_host,
            port=self._relay.port,
            user=self._box,
            password=credentials.password_for(self._box, self._relay.secret),
            tls=self._relay.tls,
        )

    def announce(self, image: Image) -> None:
        if self._box is None:
            self._record.warn("A picture was announced before the device said hello")
        elif len(self._fetches) >= self._relay.max_pictures:
            self._record.warn(f"A call may send {self._relay.max_pictures} pictures at most")
        elif image.name not in {*self._fetches, *(p.name for p in self._record.pictures)}:
            self._fetches[image.name] = self._tasks.start(self._fetch(self._box, image))

    async def saved(self, name: str) -> None:
        """Until an announced picture is in the store; if that is slow, the relay still has it."""
        if fetching := self._fetches.get(name):
            await asyncio.wait([fetching], timeout=SAVE_S)

    async def keep(self, still: bytes, name: str | None = None) -> str:
        """Add a picture that did not come by the relay, and give its name. Raises ValueError."""
        async with self._direct_turn:
            width, height = await asyncio.to_thread(jpeg.dimensions, still)
        name, sha256 = name or f"{secrets.token_hex(16)}.jpg", hashlib.sha256(still).hexdigest()
        if same := next((p for p in self._record.pictures if p.name == name), None):
            if same.sha256 != sha256:
                raise ValueError("another picture already has this name")
            return name
        if len(self._record.pictures) >= self._relay.max_pictures:
            raise ValueError(f"a call may have {self._relay.max_pictures} pictures at most")
        picture = Picture(
            name=name, size=len(still), sha256=sha256, width=width, height=height, at=now()
        )
        self._add(picture, still, lambda: None)
        await self._record.settle()
        return name

    async def close(self) -> None:
        """Finish fetching, then end the caller's login."""
        if (box := self._box) is None:
            return
        try:
            async with asyncio.timeout(PATIENCE_S):
                await asyncio.gather(*self._fetches.values(), return_exceptions=True)
                with contextlib.suppress(Refused):
                    await self._insist(lambda: self._relay.collector.close(box), quietly=True)
        except TimeoutError:
            self._record.warn("The relay stayed down; pictures left on it are not in this record")

    def _add(self, picture: Picture, data: bytes, on_saved: Callable[[], None]) -> None:
        self._record.add_picture(picture, data, on_saved)
        if previewed_by(picture.name) is None:
            self._tasks.start(self._flag_blur(picture, data))

    async def _flag_blur(self, picture: Picture, data: bytes) -> None:
        """Afterwards, so that no picture waits for it."""
        await asyncio.sleep(BLUR_AFTER_S)
        async with self._blur_turn:
            if self._record.call.ended_at is not None or self._was_zoomed(picture):
                return
            found, scale = await asyncio.get_running_loop().run_in_executor(_LOOKER, _blur_in, data)
        if found is not None and self._record.call.ended_at is None:
            length, box = round(found.length_px * scale), [round(n * scale) for n in found.box]
            text = f"The picture is blurred by movement: {length} px at {found.angle_deg:.0f}°"
            figures = {"length_px": length, "angle_deg": found.angle_deg, "box": box}
            self._record.log("blur", text, name=picture.name, **figures)

    def _was_zoomed(self, picture: Picture) -> bool:
        """The steps of an enlarged edge pass for blur."""
        zoom = 1
        for done in (event.data for event in self._record.events if event.kind == "command"):
            if done["value"] == picture.name:
                break
            if (done["control"], done["status"]) == ("zoom", "applied"):
                zoom = done["value"]
        return isinstance(zoom, int | float) and zoom > MAX_JUDGED_ZOOM

    async def _fetch(self, box: str, image: Image) -> None:
        collector = self._relay.collector
        saved = asyncio.Event()
        try:
            async with self._turn:
                data = await self._insist(lambda: collector.fetch(box, image.name))
                width, height = await asyncio.to_thread(_check, data, image)
                fields = image.model_dump(exclude={"type"})
                picture = Picture(**fields, width=width, height=height, at=now())
                self._add(picture, data, saved.set)
            await saved.wait()  # Until then, the relay's copy is the only one on a disk.
        except (Refused, ValueError) as error:
            self._record.warn(f"Picture {image.name} was refused: {error}")
        with contextlib.suppress(RelayDown, Refused):  # Closing the box removes it too.
            await collector.remove(box, image.name)

    async def _insist(self, attempt: Callable[[], Awaitable[_T]], quietly: bool = False) -> _T:
        wait_s = FIRST_RETRY_S
        while True:
            try:
                return await attempt()
            except RelayDown as error:
                if wait_s == FIRST_RETRY_S and not quietly:
                    self._record.warn(f"A picture is delayed: {error}")
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)


def _blur_in(data: bytes) -> tuple[blur.Blur | None, float]:
    """With how many of the picture's pixels each of the blur's stands for."""
    with PIL.Image.open(io.BytesIO(data)) as image:
        width, step = image.width, math.ceil(max(image.size) / BLUR_SIDE)
        image.draft("L", (image.width // step, image.height // step))
        image.thumbnail((BLUR_SIDE, BLUR_SIDE))
        return blur.find(np.asarray(image.convert("L"), np.float32)), width / image.width


def _check(data: bytes, image: Image) -> tuple[int, int]:
    if len(data) != image.size or hashlib.sha256(data).hexdigest() != image.sha256:
        raise ValueError("it does not have the size and SHA-256 that were announced")
    return jpeg.dimensions(data)
