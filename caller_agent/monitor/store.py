"""The monitor's folder: a packed file of samples for each hour, and the wearer's baseline."""

import contextlib
import os
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

from vital_signs.packing.file import Writer
from vital_signs.wearable.baseline import Baseline

HEADING = b"ecg,temperature,pressure\n"
FILE_S, BASELINE_EVERY_S = 3600, 60
MAX_WAITING_LINES = 1_000_000  # While the disk takes nothing.


class Store:
    """Blocks, so use it from a thread. A failing disk is told of, and stops nothing else."""

    def __init__(self, folder: Path, tell: Callable[[str], None]) -> None:
        """Raises OSError."""
        folder.mkdir(0o700, parents=True, exist_ok=True)
        self._folder, self._tell = folder, tell
        self._baseline_path = folder / "baseline.json"
        self._open: tuple[IO[bytes], Writer, float] | None = None
        self._waiting: deque[bytes] = deque(maxlen=MAX_WAITING_LINES)
        self._fault = ""
        self._saved_s = time.monotonic()

    def baseline(self, learn_s: float) -> Baseline:
        try:
            return Baseline.load(self._baseline_path.read_text(), learn_s)
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            aside = self._baseline_path.with_suffix(f".{time.time():.0f}.json")
            with contextlib.suppress(OSError):
                self._baseline_path.rename(aside)
            self._tell(
                f"Learning a new baseline; the old one, now {aside.name}, cannot be read: {error}"
            )
        return Baseline(learn_s)

    @property
    def starts_a_file(self) -> bool:
        """Whether the next lines will be the first of one, and so need their time with them."""
        return self._open is None

    def write(self, lines: list[bytes], baseline: str) -> None:
        """Returns once they are on the disk."""
        self._waiting += lines
        try:
            if self._waiting:
                self._write()
            if time.monotonic() - self._saved_s > BASELINE_EVERY_S:
                self._save(baseline)
        except OSError as error:
            self._shut(is_whole=False)
            if self._fault != (cause := error.strerror or str(error)):
                self._fault = cause
                self._tell(f"Samples cannot be stored, and wait in memory: {cause}")
        else:
            self._fault = ""

    def close(self, lines: list[bytes], baseline: str) -> None:
        self._saved_s = -BASELINE_EVERY_S
        self.write(lines, baseline)
        self._shut(is_whole=True)

    def _write(self) -> None:
        heading = []
        if self._open is None:
            path = self._folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.signal"
            new = path.open("xb")
            self._open, heading = (new, Writer(new), time.monotonic()), [HEADING]
            _sync(self._folder)
        file, writer, opened_s = self._open
        writer.write([*heading, *self._waiting])
        file.flush()
        os.fsync(file.fileno())
        self._waiting.clear()
        if time.monotonic() - opened_s > FILE_S:
            self._shut(is_whole=True)

    def _shut(self, is_whole: bool) -> None:
        if self._open is not None:
            (file, writer, _), self._open = self._open, None
            with contextlib.suppress(OSError), file:
                if is_whole:
                    writer.finish()
            with contextlib.suppress(OSError):
                if not os.path.getsize(file.name):
                    os.unlink(file.name)

    def _save(self, baseline: str) -> None:
        self._saved_s, draft = time.monotonic(), self._baseline_path.with_suffix(".new")
        draft.write_text(baseline)
        _sync(draft)
        draft.replace(self._baseline_path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
