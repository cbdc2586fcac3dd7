"""The relay's folder: a box for each call, holding only whole, checked pictures."""

import os
import re
import shutil
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from ftp_relay import credentials, jpeg

_NAME = re.compile(r"[A-Za-z0-9_-]{22,64}\.jpg")
_CLOSED = "closed"


@dataclass(frozen=True)
class Limits:
    max_bytes: int = 8 * 1024 * 1024
    max_pictures: int = 200


class Refused(Exception):
    """`code` is the FTP reply (RFC 959 §4.2)."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(cause)
        self.code = code


class Spool:
    """A collected picture leaves an empty file, so its name stays taken and still counts."""

    def __init__(self, folder: Path, limits: Limits) -> None:
        self.limits = limits
        self._folder = folder
        self._lock = threading.Lock()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)

    def is_open(self, box: str) -> bool:
        return credentials.is_current(box) and not (self._folder / box / _CLOSED).exists()

    def admit(self, box: str, name: str) -> Path:
        """Where `name` may be stored, if it may."""
        path = self._path(box, name)
        if not self.is_open(box):
            raise Refused("530", "this call has ended")
        if path.exists():
            raise Refused("550", "that name is already stored")
        if len(list(path.parent.glob("*.jpg"))) >= self.limits.max_pictures:
            raise Refused("552", f"a call may send {self.limits.max_pictures} pictures at most")
        return path

    def put(self, box: str, name: str, data: bytes) -> None:
        try:
            jpeg.dimensions(data)
        except jpeg.NotJpeg as error:
            raise Refused("553", str(error)) from error
        with self._lock:
            path = self.admit(box, name)
            path.parent.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part") as part:
                part.write(data)
                part.flush()
                os.link(part.name, path)  # The name appears only now that the file is whole.

    def get(self, box: str, name: str) -> bytes:
        path = self._path(box, name)
        if not (data := path.read_bytes() if path.exists() else b""):
            raise Refused("550", "no such picture")
        return data

    def remove(self, box: str, name: str) -> None:
        path = self._path(box, name)
        with self._lock:
            if path.exists():
                path.write_bytes(b"")

    def close(self, box: str) -> None:
        """End the box's login and drop what it holds. Boxes past their expiry go too."""
        if not credentials.is_box(box):
            raise Refused("550", "no such box")
        with self._lock:
            for old in self._folder.iterdir():
                if credentials.is_box(old.name) and not credentials.is_current(old.name):
                    shutil.rmtree(old, ignore_errors=True)
            (self._folder / box).mkdir(exist_ok=True)
            (self._folder / box / _CLOSED).touch()
            for picture in (self._folder / box).glob("*.jpg"):
                picture.unlink()

    def _path(self, box: str, name: str) -> Path:
        if not credentials.is_box(box) or not _NAME.fullmatch(name):
            raise Refused("553", "a name is 22 to 64 random letters, digits, - or _, then .jpg")
        return self._folder / box / name
