"""SRTP (RFC 3711, RFC 7714), by libsrtp."""

from dataclasses import dataclass, field

import pylibsrtp
from pylibsrtp import Policy

REPLAY_WINDOW = 1024

_RESTART_PACKETS, _RESTART_S = 3, 0.05


@dataclass(frozen=True)
class Suite:
    name: str  # As SDP has it.
    dtls_name: str
    profile: int
    key_bytes: int
    salt_bytes: int
    tag_bytes: int  # Of RTP; 0 where the tag is part of the ciphertext.


SUITES = {
    suite.name: suite
    for suite in (
        Suite(
            "AES_CM_128_HMAC_SHA1_80",
            "SRTP_AES128_CM_SHA1_80",
            Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
            *(16, 14, 10),
        ),
        Suite(
            "AES_CM_128_HMAC_SHA1_32",
            "SRTP_AES128_CM_SHA1_32",
            Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
            *(16, 14, 4),
        ),
        Suite(
            "AEAD_AES_128_GCM",
            "SRTP_AEAD_AES_128_GCM",
            Policy.SRTP_PROFILE_AEAD_AES_128_GCM,
            *(16, 12, 0),
        ),
        Suite(
            "AEAD_AES_256_GCM",
            "SRTP_AEAD_AES_256_GCM",
            Policy.SRTP_PROFILE_AEAD_AES_256_GCM,
            *(32, 12, 0),
        ),
    )
}


@dataclass(frozen=True)
class Key:
    """One direction's master key, followed by its salt."""

    suite: Suite
    material: bytes = field(repr=False)
    mki_bytes: int = 0


@dataclass(frozen=True)
class Keys:
    ours: Key
    theirs: Key


class Cipher:
    """One direction of one stream. It counts packets, so it must last as long as its key."""

    def __init__(self, key: Key, *, inbound: bool) -> None:
        self.key = key
        #: Whether the last packet to fail did so for having a number that was already used.
        self.saw_replay = False
        direction = Policy.SSRC_ANY_INBOUND if inbound else Policy.SSRC_ANY_OUTBOUND
        policy = Policy(key.material, direction, srtp_profile=key.suite.profile)
        policy.window_size = REPLAY_WINDOW
        self._session = pylibsrtp.Session(policy)

    def protect(self, packet: bytes, rtcp: bool) -> bytes | None:
        try:
            return (self._session.protect_rtcp if rtcp else self._session.protect)(packet)
        except (pylibsrtp.Error, ValueError):
            return None

    def unprotect(self, packet: bytes, rtcp: bool) -> bytes | None:
        """None for a packet that is forged, damaged or replayed."""
        if self.key.mki_bytes:  # It names the key, of which there is one, and is not signed.
            tag_bytes = self.key.suite.tag_bytes
            end = len(packet) - (10 if rtcp and tag_bytes else tag_bytes)
            packet = packet[: end - self.key.mki_bytes] + packet[end:]
        try:
            return (self._session.unprotect_rtcp if rtcp else self._session.unprotect)(packet)
        except (pylibsrtp.Error, ValueError) as error:
            self.saw_replay = "replay" in str(error)
            return None


class Receiver:
    """Decrypts, and goes on doing so if the sender restarts its numbering under the same key.

    RFC 3711 §9.1 forbids that, and to a cipher it looks like a replay. So a fresh cipher is tried
    only while the peer's own address sends nothing else, and it is given up as soon as the stream
    that it replaced goes on.
    """

    def __init__(self, key: Key) -> None:
        self.cipher = Cipher(key, inbound=True)
        self._replaced: Cipher | None = None
        self._failures = 0
        self._failing_since_s = 0.0

    def unprotect(self, packet: bytes, rtcp: bool) -> bytes | None:
        clear, replaced = self.cipher.unprotect(packet, rtcp), self._replaced
        if clear is None and replaced and (clear := replaced.unprotect(packet, rtcp)):
            self.cipher, self._replaced = replaced, None
        if clear is not None:
            self._failures = 0
        return clear

    def try_afresh(self, packet: bytes, rtcp: bool, now_s: float) -> bytes | None:
        """For a packet from the peer's address that `unprotect` has just failed."""
        self._failures += 1
        if self._failures == 1:
            self._failing_since_s = now_s
        if self._failures < _RESTART_PACKETS or now_s - self._failing_since_s < _RESTART_S:
            return None
        self._failures, fresh = 0, Cipher(self.cipher.key, inbound=True)
        if (clear := fresh.unprotect(packet, rtcp)) is not None:
            self.cipher, self._replaced = fresh, self.cipher
        return clear
