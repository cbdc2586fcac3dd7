"""Checking that an export is as the server made it."""

import base64
import hashlib
import json
import lzma
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import BaseModel, TypeAdapter, ValidationError

from control_protocol import chain
from control_protocol.api import Event
from sip_control.export import seal

MAX_JSON_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 32 * 2**30

#: All that an export held before exports were signed, beside its pictures.
_UNSIGNED_FILES = {"call.json", "events.json", "vitals.json", "sip.json", "images.json"}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    OSError,
    ValueError,
)


class CannotCheck(Exception):
    pass


class Manifest(BaseModel):
    format: str
    version: int
    sha256: dict[str, str]
    call_id: str = ""
    exported_by: str = ""
    exported_at: str = ""
    problems: list[str] = []


@dataclass
class Verdict:
    manifest: Manifest
    problems: list[str] = field(default_factory=list)
    #: The fingerprint of the key whose signature holds.
    signer: str | None = None


def verify(path: Path, fingerprint: str | None = None) -> Verdict:
    """Raises CannotCheck for what is no export, or is too damaged to tell."""
    try:
        with zipfile.ZipFile(path) as packed:
            return _verify(packed, fingerprint)
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is not a zip, or is damaged ({error})"
        raise CannotCheck(cause) from error


def _verify(packed: zipfile.ZipFile, fingerprint: str | None) -> Verdict:
    if sum(entry.file_size for entry in packed.infolist()) > MAX_UNPACKED_BYTES:
        raise CannotCheck(f"it unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB")
    if seal.MANIFEST not in packed.namelist():
        raise CannotCheck(f"{seal.MANIFEST} is missing")
    raw = _read(packed, seal.MANIFEST)
    try:
        manifest = Manifest.model_validate_json(raw)
    except ValidationError as error:
        raise CannotCheck(f"{seal.MANIFEST} is not an export's manifest") from error
    if manifest.format != seal.FORMAT or not 1 <= manifest.version <= seal.VERSION:
        raise CannotCheck("it is not an export, or is from a newer firstminute")

    verdict, fields = Verdict(manifest, _compare_files(packed, manifest)), json.loads(raw)
    others = {name for name in manifest.sha256 if not name.startswith("images/")}
    if manifest.version > 1 or others - _UNSIGNED_FILES or "key" in fields:
        verdict.signer = _signer(fields, raw)
        if verdict.signer is None:
            verdict.problems.append(f"{seal.MANIFEST} was changed: its signature does not hold")
        elif not verdict.problems:
            verdict.problems += manifest.problems or _check_chain(packed, manifest.call_id)
    if fingerprint is not None and verdict.signer != fingerprint:
        whose = f"by the key {verdict.signer}" if verdict.signer else "by no key"
        verdict.problems.append(f"it is signed {whose}, not by the one that was asked for")
    return verdict


def _compare_files(packed: zipfile.ZipFile, manifest: Manifest) -> list[str]:
    """A folder's own entry, which zip programs add when they pack it again, holds nothing."""
    names = Counter(e.filename for e in packed.infolist() if e.file_size or not e.is_dir())
    due = manifest.sha256
    problems = [f"{name} is in it {count} times" for name, count in names.items() if count > 1]
    problems += [f"{name} is missing" for name in due if name not in names]
    for name in names:
        if name not in (*due, seal.MANIFEST):
            problems.append(f"{name} was added")
        elif name in due and _sha256(packed, name) != due[name]:
            problems.append(f"{name} was changed")
    return problems


def _signer(fields: dict[str, Any], raw: bytes) -> str | None:
    if seal.canonical(fields) != raw:
        return None
    try:
        key = Ed25519PublicKey.from_public_bytes(base64.b64decode(fields["key"], validate=True))
        signature = base64.b64decode(written := fields.pop("signature"), validate=True)
        key.verify(signature, seal.canonical(fields))
    except (InvalidSignature, KeyError, TypeError, ValueError):
        return None
    # The last character of base64 has spare bits, in which a change would go unseen.
    return seal.fingerprint(key) if base64.b64encode(signature).decode() == written else None


def _check_chain(packed: zipfile.ZipFile, call_id: str) -> list[str]:
    try:
        events = TypeAdapter(list[Event]).validate_json(_read(packed, "events.json"))
    except (KeyError, ValidationError):
        return ["events.json is not a timeline"]
    place = chain.first_break(call_id, events)
    return [] if place is None else [f"the chain of events breaks at event {place}"]


def _sha256(packed: zipfile.ZipFile, name: str) -> str | None:
    try:
        digest = hashlib.sha256()
        with packed.open(name) as file:
            while piece := file.read(2**20):
                digest.update(piece)
        return digest.hexdigest()
    except _DAMAGE:
        return None


def _read(packed: zipfile.ZipFile, name: str) -> bytes:
    if packed.getinfo(name).file_size > MAX_JSON_BYTES:
        raise CannotCheck(f"{name} is over {MAX_JSON_BYTES >> 20} MiB")
    return packed.read(name)
