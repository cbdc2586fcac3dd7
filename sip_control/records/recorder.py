"""Writing calls' sound and video to disk as they come. No call ever waits for the disk."""

import asyncio
import contextlib
import hashlib
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

from control_protocol import media, recording
from control_protocol.api import Call
from sip_control.records.record import Record
from sip_control.runtime.allowance import Allowance
from sip_control.runtime.clock import now

logger = logging.getLogger(__name__)

FLUSH_S = 0.25
MAX_WAITING_BYTES = 256 * 2**20  # Of all calls, while the disk takes nothing.
MAX_PIECE_BYTES = 4 * 2**20
#: For one call, so that a caller cannot fill the disk: about 16 Mbit/s of video.
VIDEO_BYTES_PER_S, SOUND_BYTES_PER_S, BURST_S = 2 * 2**20, 2**17, 10
SUFFIX = ".rec"


class Recording:
    def __init__(self, record: Record, recorder: "Recorder") -> None:
        self.path = recorder.path_of(record.call.id)
        #: What the file does not hold yet, and how much it does hold.
        self.waiting, self.written = bytearray(), 0
        self._record, self._recorder = record, recorder
        self._began_s = time.monotonic() - (now() - record.call.started_at).total_seconds()
        self._digest = hashlib.sha256()
        self._video, self._sound = (
            Allowance(per_s, BURST_S * per_s) for per_s in (VIDEO_BYTES_PER_S, SOUND_BYTES_PER_S)
        )
        self._needs_keyframe = self._is_stopped = False
        self._warned_at_s = -float("inf")

    def add(self, frame: media.Frame) -> None:
        is_video = isinstance(frame, media.Video)
        if isinstance(frame, media.Video) and self._needs_keyframe and not frame.keyframe:
            return
        if self._is_stopped:
            return
        entry = recording.pack(max(0, time.monotonic() - self._began_s), frame)
        entry = entry if self.written or self.waiting else recording.HEADER + entry
        if not (self._video if is_video else self._sound).spend(len(entry)):
            self._leave_out(is_video, "it is coming faster than it may be stored")
        elif not self._recorder.make_room(self, len(entry)):
            self._leave_out(is_video, "the disk takes nothing, and memory is full")
        else:
            self._needs_keyframe &= not is_video
            self.waiting += entry

    def stop(self) -> str | None:
        """The SHA-256 that the file will have; None if there was nothing to record."""
        self._is_stopped = True
        (digest := self._digest.copy()).update(self.waiting)
        return digest.hexdigest() if self.written or self.waiting else None

    def advance(self, written: bytes) -> None:
        del self.waiting[: len(written)]
        self.written += len(written)
        self._digest.update(written)

    async def close(self) -> None:
        """Wait until it is all on the disk."""
        while self.waiting:
            await self._recorder.caught_up()
        if self.written:
            with contextlib.suppress(OSError):
                await asyncio.to_thread(_sync, self.path)

    def _leave_out(self, is_video: bool, why: str) -> None:
        self._needs_keyframe |= is_video
        if time.monotonic() - self._warned_at_s > 60:
            self._warned_at_s = time.monotonic()
            self._record.warn(f"The recording has a gap: {why}")


class Recorder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: Why writing is failing, while it is.
        self.fault: str | None = None
        self._behind: set[Recording] = set()
        self._waiting_bytes = 0
        self._round = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "recorder")  # Its own, so that no export delays it.

    def path_of(self, call_id: str) -> Path:
        return self.folder / f"{call_id}{SUFFIX}"

    def last_heard(self, call: Call) -> datetime | None:
        """Where a recording ends. Blocks."""
        with contextlib.suppress(OSError, ValueError), self.path_of(call.id).open("rb") as file:
            return call.started_at + timedelta(seconds=max(e.at_s for e in recording.read(file)))
        return None

    def make_room(self, wanted_by: Recording, size: int) -> bool:
        if has_room := self._waiting_bytes + size <= MAX_WAITING_BYTES:
            self._waiting_bytes += size
            self._behind.add(wanted_by)
        return has_room

    async def caught_up(self) -> None:
        """Until a whole attempt at writing has been made; one under way may lack the newest."""
        await self._round.wait()
        await self._round.wait()

    async def run(self) -> None:
        """Until it is cancelled; then call `close`."""
        while True:
            await asyncio.sleep(FLUSH_S)
            if behind := list(self._behind):
                pieces = [(r.path, r.written, bytes(r.waiting[:MAX_PIECE_BYTES])) for r in behind]
                loop = asyncio.get_running_loop()
                faults = await loop.run_in_executor(self._thread, _write_all, pieces)
                for each, (_, _, piece), fault in zip(behind, pieces, faults, strict=True):
                    if fault is None:
                        self._advance(each, piece)
                self._note(next(filter(None, faults), None))
            self._round.set()
            self._round.clear()

    def close(self) -> None:
        self._thread.shutdown()
        if any(_write_all([(r.path, r.written, bytes(r.waiting)) for r in self._behind])):
            logger.error("the end of some recordings was lost: %s", self.fault)

    def _advance(self, each: Recording, written: bytes) -> None:
        each.advance(written)
        self._waiting_bytes -= len(written)
        if not each.waiting:
            self._behind.discard(each)

    def _note(self, fault: str | None) -> None:
        if fault is not None and self.fault is None:
            logger.error("cannot write recordings; calls go on: %s", fault)
        elif fault is None and self.fault is not None:
            logger.warning("recordings are being written again")
        self.fault = fault


def _write_all(pieces: list[tuple[Path, int, bytes]]) -> list[str | None]:
    return [_write(*piece) for piece in pieces]


def _write(path: Path, offset: int, data: bytes) -> str | None:
    """At its place and not at the end, so that trying again covers a write that was cut short."""
    try:
        if not offset:
            path.parent.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            while data:
                count = os.pwrite(descriptor, data, offset)
                data, offset = data[count:], offset + count
        finally:
            os.close(descriptor)
    except OSError as error:
        return error.strerror or str(error)
    return None


def _sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
