"""How one m= line is secured and reached: SDES (RFC 4568), DTLS (RFC 5763) and ICE, in SDP."""

import base64
import re
import secrets
from enum import StrEnum

from sip_stack.streams import dtls, ice
from sip_stack.streams.srtp import SUITES, Key, Keys, Suite

Attributes = dict[str, list[str]]
Security = Keys | dtls.Terms | None

_CRYPTO = re.compile(r"(\d{1,9}) +(\w+) +inline:([\w+/]+)=*(?:\|[\d^]+)?(?:\|\d+:(\d{1,3}))?(.*)")
_CHANGES_THE_CIPHER = re.compile(r"UNENCRYPTED|UNAUTHENTICATED|KDR=")


class Protection(StrEnum):
    """What we put in an offer."""

    NONE = "none"
    OPTIONAL = "optional"  # SDES keys on RTP/AVP, which the answerer may ignore (RFC 8643).
    SDES = "sdes"
    DTLS = "dtls"

    @property
    def profile(self) -> str:
        secure = {Protection.SDES: "RTP/SAVP", Protection.DTLS: "UDP/TLS/RTP/SAVP"}
        return secure.get(self, "RTP/AVP")

    @classmethod
    def of(cls, profile: str, security: Security) -> "Protection":
        if isinstance(security, Keys):
            return cls.SDES if is_secure(profile) else cls.OPTIONAL
        return cls.NONE if security is None else cls.DTLS


def is_secure(profile: str) -> bool:
    return "SAVP" in profile.upper()


class Keying:
    """Our secrets for one stream. They last for the session, so a re-INVITE restarts nothing."""

    def __init__(self) -> None:
        self.ice = ice.Credentials()
        self._their_ufrag: list[str] = []
        self._keys: dict[Suite, Key] = {}
        self._crypto = ("1", SUITES["AES_CM_128_HMAC_SHA1_80"])
        self._terms: dtls.Terms | None = None

    def offer(self, protection: Protection) -> Attributes:
        if protection is Protection.DTLS:
            return {"fingerprint": [dtls.our_fingerprint()], "setup": ["actpass"]}
        return {} if protection is Protection.NONE else self._crypto_line()

    def agree(self, profile: str, theirs: Attributes) -> Security:
        """Read an offer or an answer. None means plain RTP, which a secure profile forbids."""
        ufrag = theirs.get("ice-ufrag", [])
        if self._their_ufrag and ufrag and ufrag != self._their_ufrag:  # RFC 8445 §9: a restart.
            self.ice = ice.Credentials()
        self._their_ufrag = ufrag
        if "TLS" in profile.upper():
            return self._read_dtls(theirs)
        return self._read_sdes(theirs) or (self._read_dtls(theirs) if is_secure(profile) else None)

    def answer(self, security: Security) -> Attributes:
        if isinstance(security, dtls.Terms):
            setup = "active" if security.active else "passive"
            return {"fingerprint": [dtls.our_fingerprint()], "setup": [setup]}
        return {} if security is None else self._crypto_line()

    def _key(self, suite: Suite) -> Key:
        fresh = Key(suite, secrets.token_bytes(suite.key_bytes + suite.salt_bytes))
        return self._keys.setdefault(suite, fresh)

    def _crypto_line(self) -> Attributes:
        tag, suite = self._crypto
        key = base64.b64encode(self._key(suite).material).decode()
        return {"crypto": [f"{tag} {suite.name} inline:{key}"]}

    def _read_sdes(self, theirs: Attributes) -> Keys | None:
        for line in filter(None, map(_CRYPTO.match, theirs.get("crypto", []))):
            tag, name, key, mki_bytes, rest = line.groups()
            try:
                suite, material = SUITES[name.upper()], base64.b64decode(key + "==")
            except (KeyError, ValueError):
                continue
            whole = len(material) == suite.key_bytes + suite.salt_bytes
            if whole and not _CHANGES_THE_CIPHER.search(rest):
                self._crypto = (tag, suite)
                return Keys(self._key(suite), Key(suite, material, int(mki_bytes or 0)))
        return None

    def _read_dtls(self, theirs: Attributes) -> dtls.Terms | None:
        stated = [line.split() for line in theirs.get("fingerprint", [])]
        for name in dtls.HASHES:
            if prints := frozenset(f[-1].upper() for f in stated if f and f[0].lower() == name):
                # Given the choice we wait, because the side behind NAT has to speak first.
                setup = "".join(theirs.get("setup", [])).strip().lower()
                kept = self._terms is not None and self._terms.active and setup == "actpass"
                self._terms = dtls.Terms(kept or setup == "passive", name, prints)
                return self._terms
        return None
