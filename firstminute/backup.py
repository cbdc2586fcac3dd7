"""`firstminute backup`, `restore` and `migrate`. A backup is a data folder of its own."""

import contextlib
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from firstminute.errors import UsageError
from firstminute.settings import config_of
from sip_control.config import SetupError
from sip_control.runtime.listening import sole_use_of
from sip_control.store.copying import copy_files, copy_rows
from sip_control.store.database import FILE_NAME, open_database

#: A data folder, its PostgreSQL database if it has one, and its recordings.
_Place = tuple[Path, str | None, Path]


def backup(args: Namespace) -> int:
    if args.folder.exists():
        raise UsageError(f"{args.folder} is already there; give a new folder")
    with _explained(), tempfile.TemporaryDirectory(dir=args.folder.absolute().parent) as scratch:
        draft = Path(scratch) / "backup"
        said = _copy(_configured(args), (draft, None, draft / "recordings"))
        draft.rename(args.folder)
    print(f"Backed up {said} to {args.folder}")
    return 0


def restore(args: Namespace) -> int:
    with _explained():
        args.data.mkdir(0o700, parents=True, exist_ok=True)
        with sole_use_of(args.data):
            said = _copy((args.folder, None, args.folder / "recordings"), _configured(args))
    print(f"Restored {said}")
    return 0


def migrate(args: Namespace) -> int:
    with _explained():
        data, url, recordings = _configured(args)
        if url is None:
            raise UsageError("name the PostgreSQL database in FIRSTMINUTE_DATABASE, or --config")
        _require_data(data)
        with sole_use_of(data):
            said = _copy((data, None, data / "recordings"), (data, url, recordings))
    print(f"Copied {said} to PostgreSQL. {data / FILE_NAME} is left as it was; delete it when sure")
    return 0


def _configured(args: Namespace) -> _Place:
    config = config_of(args)
    return args.data, config.database, config.recordings or args.data / "recordings"


def _require_data(folder: Path) -> None:
    if not (folder / FILE_NAME).is_file():
        raise UsageError(f"{folder} is neither a server's data folder nor a backup")


def _copy(source: _Place, target: _Place) -> str:
    if source[1] is None:
        _require_data(source[0])
    with contextlib.ExitStack() as stack:
        engines = []
        for folder, url, _ in (source, target):
            engines.append(engine := open_database(folder, url))
            stack.callback(engine.dispose)
        counts = copy_rows(*engines)
    recordings = copy_files(source[0], source[2], target[0], target[2])
    return f"{counts['calls']} calls, {counts['pictures']} pictures and {recordings} recordings"


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        raise UsageError(error) from error
    except OSError as error:
        raise UsageError(f"cannot use {error.filename}: {error.strerror}") from error
