"""An export's manifest: the hash of every other file, signed with Ed25519."""

import base64
import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from sip_control.config import SetupError

FORMAT, VERSION = "firstminute-call", 2
MANIFEST = "manifest.json"
PRIVATE_FILE, PUBLIC_FILE = "signing.key", "signing.pub"

_PACKED_ALREADY = (".jpg", ".webm", ".mp4", ".mov")


@dataclass(frozen=True)
class About:
    call_id: str
    exported_by: str
    #: When each file of sound or video starts, from the first ring.
    starts_s: dict[str, float]
    problems: list[str]


class Signer:
    def __init__(self, key: Ed25519PrivateKey | None = None) -> None:
        self._key = key or Ed25519PrivateKey.generate()
        public = self._key.public_key()
        self.fingerprint = fingerprint(public)
        self.public_pem = public.public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )

    @classmethod
    def of(cls, data: Path) -> Self:
        """The data folder's key, made if it has none. Raises SetupError."""
        path = data / PRIVATE_FILE
        try:
            if not path.exists():
                pem = Ed25519PrivateKey.generate().private_bytes(
                    serialization.Encoding.PEM,
                    serialization.PrivateFormat.PKCS8,
                    serialization.NoEncryption(),
                )
                _create(path, pem)
            key = serialization.load_pem_private_key(path.read_bytes(), None)
            if not isinstance(key, Ed25519PrivateKey):
                raise TypeError
            signer, public = cls(key), data / PUBLIC_FILE
            if not public.exists() or public.read_bytes() != signer.public_pem:
                public.write_bytes(signer.public_pem)
        except OSError as error:
            raise SetupError(f"cannot use the signing key {path}: {error.strerror}") from error
        except (ValueError, TypeError, UnsupportedAlgorithm) as error:
            raise SetupError(f"{path} must be an Ed25519 key in PEM, with no password") from error
        return signer

    def sign(self, manifest: dict[str, Any]) -> bytes:
        key = base64.b64encode(self._key.public_key().public_bytes_raw()).decode()
        manifest = manifest | {"key": key}
        signature = base64.b64encode(self._key.sign(canonical(manifest))).decode()
        return canonical(manifest | {"signature": signature})


def fingerprint(key: Ed25519PublicKey) -> str:
    return hashlib.sha256(key.public_bytes_raw()).hexdigest()


def canonical(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, sort_keys=True, indent=2).encode()


def write(
    file: IO[bytes], files: Iterable[tuple[str, bytes | Path]], about: About, signer: Signer
) -> None:
    hashes = {}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name, content in files:
            kind = zipfile.ZIP_STORED if name.endswith(_PACKED_ALREADY) else None
            if isinstance(content, Path):
                packed.write(content, name, kind)
            else:
                packed.writestr(_entry(name), content)
            with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as source:
                hashes[name] = hashlib.file_digest(source, "sha256").hexdigest()
        at = datetime.now(UTC).isoformat(timespec="seconds")
        manifest = {"format": FORMAT, "version": VERSION, "exported_at": at, "sha256": hashes}
        packed.writestr(_entry(MANIFEST), signer.sign(manifest | asdict(about)))


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name, time.localtime()[:6])
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
    return entry


def _create(path: Path, secret: bytes) -> None:
    """Whole or not at all, and for its owner's eyes only."""
    draft = path.with_suffix(".new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(secret)
        file.flush()
        os.fsync(file.fileno())
    draft.rename(path)
