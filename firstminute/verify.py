"""`firstminute verify`."""

import re
from argparse import Namespace
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from caller_agent.terminal import printable
from firstminute.errors import UsageError
from sip_control.export import seal
from sip_control.export.verify import CannotCheck, verify


def run(args: Namespace) -> int:
    wanted = None if args.key is None else _fingerprint(args.key)
    try:
        verdict = verify(args.file, wanted)
    except CannotCheck as error:
        raise UsageError(printable(f"cannot check {args.file}: {error}")) from error
    if verdict.problems:
        print(f"FAILED: {args.file} was altered, or is not whole")
        for problem in verdict.problems:
            print(f"  {printable(problem)}")
        return 1
    manifest = verdict.manifest
    print(f"OK: all {len(manifest.sha256)} files of {args.file} match its manifest")
    if verdict.signer is None:
        print("It is from before exports were signed, so only accidental damage would show")
        return 0
    made = f"Call {manifest.call_id}, exported {manifest.exported_at} by {manifest.exported_by}"
    print(f"{printable(made)}\nSigned with the key {verdict.signer}")
    if wanted is None:
        print("Anyone can sign with a key of their own; add --key to check whose this is")
    return 0


def _fingerprint(text: str) -> str:
    if re.fullmatch(r"[0-9a-fA-F]{64}", text):
        return text.lower()
    try:
        key = load_pem_public_key(Path(text).read_bytes())
    except OSError as error:
        raise UsageError(
            f"--key takes a file or a fingerprint; {text}: {error.strerror}"
        ) from error
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise UsageError(f"{text} is not an Ed25519 public key, such as {seal.PUBLIC_FILE}")
    return seal.fingerprint(key)
