"""`firstminute signal pack` and `unpack`."""

import contextlib
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from firstminute.errors import UsageError
from vital_signs.packing import file
from vital_signs.packing.coder import Damaged


def pack(args: Namespace) -> int:
    with _opened(args.source, args.target) as (text, packed):
        file.pack(text, packed)
    return 0


def unpack(args: Namespace) -> int:
    """What can be read of a damaged file is still written. One that is only cut short is exit 0."""
    with _opened(args.source, args.target) as (packed, text):
        written = 0
        try:
            for piece in file.read(packed):
                written += text.write(piece)
        except Damaged as error:
            if not written and not isinstance(error, file.CutShort):
                raise UsageError(f"cannot unpack {args.source}: {error}") from error
            told = f"{args.source}: {error}; {args.target} has all that comes before"
            print(f"firstminute: {told}", file=sys.stderr)
            return 0 if isinstance(error, file.CutShort) else 1
    return 0


@contextlib.contextmanager
def _opened(source: Path, target: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """A file that is already at `target` is replaced only once the new one is whole."""
    with contextlib.ExitStack() as stack:
        try:
            reading = stack.enter_context(source.open("rb"))
        except OSError as error:
            raise UsageError(f"cannot read {source}: {error.strerror}") from error
        try:
            if target.exists() and target.samefile(source):
                raise UsageError(f"{source} is both IN and OUT; give OUT another name")
            draft = target
            if target.is_file() or not target.exists():  # Else it is a pipe or a device.
                target = target.resolve()
                folder = tempfile.TemporaryDirectory(dir=target.parent, prefix=".signal-")
                draft = Path(stack.enter_context(folder)) / target.name
            with draft.open("wb") as writing:
                yield reading, writing
            os.replace(draft, target)
        except OSError as error:
            raise UsageError(f"cannot write {target}: {error.strerror}") from error
