"""Logins that the server can issue, and the relay can check, from one shared secret.

Issuing one takes no round trip, so a relay that is down cannot hold up a call.
"""

import hmac
import re
import secrets
import time

COLLECTOR = "collector"
LIFETIME_S = 24 * 3600
MIN_SECRET_CHARS = 16

_BOX = re.compile(r"[0-9a-f]{16}-([0-9]{1,12})")


def new_box(lifetime_s: float = LIFETIME_S) -> str:
    """The name of one call's box, which is also its FTP user name and carries its expiry."""
    return f"{secrets.token_hex(8)}-{int(time.time() + lifetime_s)}"


def is_box(name: str) -> bool:
    return _BOX.fullmatch(name) is not None


def is_current(box: str) -> bool:
    match = _BOX.fullmatch(box)
    return match is not None and time.time() < int(match[1])


def password_for(user: str, secret: str) -> str:
    return hmac.digest(secret.encode(), user.encode(), "sha256")[:16].hex()
