"""A page's pictures, put together from the pieces that come over its WebSocket.

The page can pace pieces, which it cannot do with a request's body, and after a change of network it
goes on from where it was.
"""

from collections.abc import Callable

from control_protocol.page import Piece, Receipt
from sip_control.calls.call import LiveCall
from sip_control.calls.services import Services

_MAX_OPEN = 2  # A picture, and the preview that overtakes it.


class Uploads:
    def __init__(self, call: LiveCall, services: Services, tell: Callable[[Receipt], None]) -> None:
        self._call, self._tasks, self._tell = call, services.tasks, tell
        self._max_bytes = services.config.relay.max_bytes
        self._open: dict[str, bytearray] = {}
        self._checking: set[str] = set()

    def take(self, piece: Piece, is_allowed: bool) -> None:
        name = piece.name
        if name in self._checking:
            return
        if any(kept.name == name for kept in self._call.record.pictures):
            self._tell(Receipt(name=name, received=piece.size, outcome="kept"))
        elif not is_allowed:
            self._tell(Receipt(name=name, received=0, outcome="refused"))
        elif piece.size > self._max_bytes:
            self._refuse(name, f"a picture may be {self._max_bytes} bytes at most")
        elif len(self._checking) >= _MAX_OPEN:
            self._refuse(name, "pictures are coming faster than they can be checked")
        else:
            self._add(piece)

    def drop(self) -> None:
        self._open.clear()

    def _add(self, piece: Piece) -> None:
        data = self._open[piece.name] = self._open.pop(piece.name, bytearray())
        if len(self._open) > _MAX_OPEN:
            del self._open[next(iter(self._open))]
        if piece.offset == len(data):
            data += piece.data
        self._tell(Receipt(name=piece.name, received=len(data)))
        if len(data) >= piece.size:
            self._checking.add(piece.name)
            self._tasks.start(self._keep(piece.name, bytes(self._open.pop(piece.name))))

    async def _keep(self, name: str, jpeg: bytes) -> None:
        try:
            await self._call.pictures.keep(jpeg, name)
            self._tell(Receipt(name=name, received=len(jpeg), outcome="kept"))
        except ValueError as error:
            self._refuse(name, str(error))
        finally:
            self._checking.discard(name)

    def _refuse(self, name: str, why: str) -> None:
        self._call.record.warn(f"Picture {name} was refused: {why}")
        self._tell(Receipt(name=name, received=0, outcome="refused"))
