"""Telling every console what is wrong with the server, while it is."""

import asyncio
import contextlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from control_protocol.api import FaultsUpdate
from control_protocol.centre import Fault
from sip_control.records.feed import Feed
from sip_control.records.recorder import Recorder
from sip_control.records.webhooks import Webhooks
from sip_control.runtime import clock
from sip_control.store.writer import Writer

INTERVAL_S = 0.5
DISK_TIMEOUT_S = 5
RESERVE_BYTES = 2 * 2**20


class Health:
    def __init__(
        self,
        writer: Writer,
        recorder: Recorder,
        webhooks: Webhooks,
        *others: Callable[[], Iterable[Fault]],
    ) -> None:
        self._writer, self._recorder, self._webhooks = writer, recorder, webhooks
        self._others = others

    async def watch(self, feed: Feed, data: Path, min_free_mb: int) -> None:
        while True:
            looking = asyncio.ensure_future(asyncio.to_thread(_disk_trouble, data, min_free_mb))
            while not (await asyncio.wait([looking], timeout=DISK_TIMEOUT_S))[0]:
                self._publish(feed, "The server's disk does not answer")
            self._publish(feed, looking.result())
            await asyncio.sleep(INTERVAL_S)

    def _publish(self, feed: Feed, disk_trouble: str | None) -> None:
        if (faults := list(self._faults(disk_trouble))) != feed.faults:
            feed.faults = faults
            feed.publish(FaultsUpdate(faults=faults))

    def _faults(self, disk_trouble: str | None) -> Iterator[Fault]:
        if cause := self._writer.fault:
            yield Fault(part="database", text=f"Calls are not being saved ({cause})")
        if cause := self._recorder.fault:
            yield Fault(part="recording", text=f"Sound and video are not being saved ({cause})")
        if disk_trouble:
            yield Fault(part="disk", text=disk_trouble)
        for host, cause in self._webhooks.faults.items():
            yield Fault(part="webhook", text=f"{host} is not being told of calls ({cause})")
        if (ahead_s := clock.follow()) is not None:
            jump = f"The system's clock has jumped by {ahead_s:+.0f} s"
            yield Fault(part="clock", text=f"{jump}; restart the server if it is now right")
        for others in self._others:
            yield from others()


def keep_reserve(data: Path) -> None:
    """SQLite needs a little room to open, so some is set aside for starting on a full disk."""
    reserve = data / "reserve"
    with contextlib.suppress(OSError):
        data.mkdir(parents=True, exist_ok=True, mode=0o700)
        if shutil.disk_usage(data).free < 2 * RESERVE_BYTES:
            reserve.unlink(missing_ok=True)
        elif not reserve.exists():
            reserve.write_bytes(os.urandom(RESERVE_BYTES))  # Zeros may be stored as nothing.


def _disk_trouble(data: Path, min_free_mb: int) -> str | None:
    try:
        is_low = shutil.disk_usage(data).free < min_free_mb * 10**6
    except OSError as error:
        return f"The server's data folder cannot be read ({error.strerror})"
    return f"The server's disk has under {min_free_mb} MB free" if is_low else None
