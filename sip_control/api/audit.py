"""The access log: who looked at what, from where."""

import time

from fastapi.requests import HTTPConnection

from control_protocol.centre import Access
from sip_control.runtime.clock import now
from sip_control.store import archive
from sip_control.store.writer import Writer

MERGE_S = 10  # Else a program that polls would fill the disk.
MAX_CHARS = 200


class Audit:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._recent: dict[tuple[object, ...], float] = {}

    def add(self, access: Access, merge: bool) -> None:
        now_s = time.monotonic()
        while self._recent and self._recent[oldest := next(iter(self._recent))] < now_s - MERGE_S:
            del self._recent[oldest]
        same = (access.user, access.address, access.action, access.call_id, access.detail)
        if not (merge and same in self._recent):
            self._recent.setdefault(same, now_s)
            self._writer.submit(archive.add_access(access))


def address_of(connection: HTTPConnection) -> str:
    return connection.client.host if connection.client else ""


def note(
    connection: HTTPConnection,
    user: str,
    action: str,
    call_id: str | None = None,
    detail: str = "",
    *,
    merge: bool = False,
) -> None:
    """With `merge`, the very same access again within a few seconds makes no second line."""
    audit: Audit = connection.app.state.audit
    access = Access(
        at=now(),
        user=user,
        address=address_of(connection),
        action=action,
        call_id=call_id and call_id[:MAX_CHARS],
        detail=detail[:MAX_CHARS],
    )
    audit.add(access, merge)
