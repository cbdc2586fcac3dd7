"""Digest authentication (RFC 3261 §22, RFC 8760): challenging, checking and answering."""

import hashlib
import hmac
import re
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from enum import Enum, auto

from aiosipua import (
    SipDigestAuth,
    SipRequest,
    SipResponse,
    build_credentials,
    parse_auth,
    stringify_auth,
)

NONCE_LIFETIME_S = 300
MAX_CHALLENGES = 2  # That a client answers for one request.
ALGORITHMS = {"MD5": "md5", "SHA-256": "sha256"}  # As SIP and as hashlib name them.

_PARAMETER = re.compile(r'[ ,](\w{1,20})\s{0,9}=\s{0,9}(?:"([^"]*)"|([^\s,]*))')


class Verdict(Enum):
    ACCEPTED = auto()
    STALE = auto()  # The password was right, but the nonce is old or was used before.
    WRONG = auto()


def ha1(user: str, realm: str, password: str, algorithm: str = "md5") -> str:
    """What a server keeps in place of the password."""
    return hashlib.new(algorithm, f"{user}:{realm}:{password}".encode()).hexdigest()


def algorithm_of(params: dict[str, str]) -> str:
    return params.get("algorithm", "MD5").upper()


def answer(
    account: SipDigestAuth, challenged: SipResponse, method: str, uri: str
) -> tuple[str, str] | None:
    """The header that meets the strongest challenge of a 401 or 407 that we can meet."""
    asking, answering = ("WWW-Authenticate", "Authorization")
    if challenged.status_code == 407:
        asking, answering = ("Proxy-Authenticate", "Proxy-Authorization")
    challenges = [parse_auth(value) for value in challenged.get_header_values(asking)]
    for challenge in sorted(challenges, key=lambda c: algorithm_of(c.params) == "MD5"):
        if credentials := build_credentials(account, challenge, method, uri):
            return answering, stringify_auth(credentials)
    return None


class Authenticator:
    """Nonces are signed rather than stored, so a flood of requests costs no memory."""

    def __init__(self, realm: str, clock_s: Callable[[], float] = time.monotonic) -> None:
        self.realm = realm
        self._clock_s = clock_s
        self._key = secrets.token_bytes(32)
        self._counts: OrderedDict[str, int] = OrderedDict()

    def challenge(self, stale: bool = False, algorithm: str = "MD5") -> tuple[str, str]:
        stamp = f"{int(self._clock_s())}.{secrets.token_hex(4)}"
        value = f'Digest realm="{self.realm}", nonce="{self._sign(stamp)}", qop="auth"'
        return ("WWW-Authenticate", f"{value}, algorithm={algorithm}{', stale=true' * stale}")

    def credentials(self, request: SipRequest) -> dict[str, str] | None:
        for value in request.get_header_values("Authorization"):
            params = {k.lower(): quoted or bare for k, quoted, bare in _PARAMETER.findall(value)}
            if params.get("realm") == self.realm and params.get("response"):
                return params
        return None

    def verify(self, method: str, credentials: dict[str, str], secret: str) -> Verdict:
        nonce, uri, qop, count, cnonce = (
            credentials.get(key, "") for key in ("nonce", "uri", "qop", "nc", "cnonce")
        )
        protection = (count, cnonce, qop) if qop else ()
        if (algorithm := ALGORITHMS.get(algorithm_of(credentials))) is None:
            return Verdict.WRONG

        def digest(*fields: str) -> str:
            return hashlib.new(algorithm, ":".join(fields).encode()).hexdigest()

        expected = digest(secret, nonce, *protection, digest(method, uri))
        if not hmac.compare_digest(expected.encode(), credentials["response"].lower().encode()):
            return Verdict.WRONG
        try:
            uses = int(count, 16) if qop else 1
        except ValueError:
            return Verdict.WRONG
        if not self._fresh(nonce) or uses <= self._counts.get(nonce, 0):
            return Verdict.STALE
        self._counts[nonce] = uses
        while not self._fresh(oldest := next(iter(self._counts), nonce)) and self._counts:
            del self._counts[oldest]
        return Verdict.ACCEPTED

    def _sign(self, stamp: str) -> str:
        return f"{stamp}.{hmac.digest(self._key, stamp.encode(), 'sha256')[:16].hex()}"

    def _fresh(self, nonce: str) -> bool:
        stamp = nonce.rpartition(".")[0]
        if not hmac.compare_digest(self._sign(stamp).encode(), nonce.encode()):
            return False
        return self._clock_s() - int(stamp.partition(".")[0]) < NONCE_LIFETIME_S
