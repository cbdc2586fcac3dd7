"""Deciding which address is the peer's, as it moves and while strangers send too (RFC 7362)."""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from sip_stack.streams.reorder import MAX_DROPOUT

RELATCH_S = 2.0  # After this much quiet, another port of the peer's host may take over.
MAX_CHECKED = 16

_QUIET_S = 0.25  # After this much, any address may, if it carries the same stream on.
_LATE_S = 1.0  # Packets may straggle in by a path for this long after the peer has left it.
_MOVE_S = 10.0  # Media that stays where it was for this long is not following the signalling.
_STEADY = 50  # Packets that show a stream to be more than strays.

Address = tuple[str, int]


class _Trust(IntEnum):
    STRANGER = 0
    POSSIBLE = 1  # The SDP gives no address that can be reached, so the peer may be anywhere.
    HOST = 2
    STATED = 3
    MOVED = 4
    MOVED_AND_STATED = 5


@dataclass
class _Rival:
    """An address that sends while it is not the source."""

    address: Address
    since_s: float
    packets: int = 0


class Latch:
    """Sends and reads nothing itself. Packets are RTP or RTCP, of which it reads the header."""

    def __init__(self, peer_host: str) -> None:
        #: Where the peer's packets come from, and so where ours go (RFC 4961).
        self.source: Address | None = None
        #: Told of each new source, and whether it proved to be the same peer as the last.
        self.on_change: Callable[[Address, bool], None] = lambda source, proven: None
        #: If set, an address may be listened to for want of any other, and this is told of it.
        self.on_tolerated: Callable[[Address], None] | None = None
        self._peer_host = peer_host
        self._stated: Address | None = None
        self._is_confined = False
        self._heard_at_s: float | None = None
        self._latest = b""  # The source's last RTP packet.
        self._moved: tuple[str, float] | None = None  # To which host, and when.
        self._guess: Address | None = None
        self._left: _Rival | None = None
        self._unknown: _Rival | None = None
        self._tolerated: Address | None = None
        self._checked: list[Address] = []
        self._ufrags: list[str] = []

    @property
    def is_checked(self) -> bool:
        return bool(self._checked)

    def destinations(self) -> tuple[Address, ...]:
        """Two, while the peer has moved and has yet to send from where it is."""
        usual = self.source or self._stated
        if usual is None:
            return ()
        if self._new_host() is None or self._guess is None or self._guess == usual:
            return (usual,)
        return usual, self._guess

    def state(self, stated: Address | None, keep_source: bool, now_s: float) -> None:
        """Take the address in the peer's SDP."""
        if stated != self._stated:
            if not keep_source:
                if self.source and stated and self._stated and self.source != stated:
                    self._left = _Rival(self.source, now_s)
                self.source = None
            if self._guess and stated:
                self._guess = (self._guess[0], stated[1]) if _is_hidden(stated) else None
        self._stated = stated

    def expect(self, host: str, now_s: float) -> None:
        """The peer has shown by other means, such as its signalling, that it is now at `host`."""
        old, usual = self._peer_host, self.source or self._stated
        if host == old:
            return
        self._peer_host, self._moved, self._guess = host, (host, now_s), None
        if self._left is not None and self._left.address[0] == host:
            self._left = None
        if usual is None or usual[0] == host or self._checked:
            return
        if usual[0] == old or (self.source is None and _is_hidden(usual)):
            self._guess = (host, (self._stated or usual)[1])

    def confine(self, host: str, now_s: float) -> None:
        """For RTCP, once RTP has come from `host`. Our reports name the SSRC and the sequence
        number, which would let a stranger who got them carry the stream on."""
        self.expect(host, now_s)
        self._is_confined = True
        source = self.source
        if source and source not in self._checked and self._trust(source) is _Trust.STRANGER:
            self.source = None

    def pass_check(self, sender: Address, ufrag: str, nominated: bool, now_s: float) -> None:
        """Take a signed ICE check. A new `ufrag` of the peer's means that it has restarted ICE."""
        if sender not in self._checked:
            self._checked = [*self._checked[1 - MAX_CHECKED :], sender]
        if ufrag not in self._ufrags:
            self._ufrags = [*self._ufrags[1 - MAX_CHECKED :], ufrag]
            if sender != self.source:
                self._latest = b""  # Nothing still on the old path is newer than this check.
            self._move(sender, now_s, proven=True)
        elif ufrag == self._ufrags[-1] and (nominated or self.source not in self._checked):
            self._move(sender, now_s, proven=True)

    def take_opener(self, sender: Address, now_s: float) -> None:
        """Take a packet that holds no media, and was sent to open a NAT."""
        trust = self._trust(sender)
        if trust >= _Trust.HOST and (
            self.source is None or trust >= _Trust.MOVED > self._trust(self.source)
        ):
            self._move(sender, now_s)

    def take_handshake(self, sender: Address, is_keyed: bool, now_s: float) -> bool:
        """Whether to read DTLS from `sender`."""
        is_peer = sender == self.source or sender in self._checked or self._outranks(sender, now_s)
        if is_peer and not is_keyed:
            self._move(sender, now_s)
        return is_peer

    def take(
        self, sender: Address, packet: bytes, rtcp: bool, decrypted: bool, now_s: float
    ) -> bool:
        """Whether the packet is the peer's. If it shows that the peer has moved, follow."""
        if sender != self.source:
            if decrypted or sender in self._checked:
                if not self._is_newest(sender, packet, rtcp, now_s):
                    return True
                self._move(sender, now_s, proven=True)
            elif self._has_left(sender) and self._is_same_stream(packet, rtcp):
                if not self._is_back(sender, packet, rtcp, now_s):
                    return True
                self._move(sender, now_s, proven=True)
            elif self._carries_on(packet, rtcp) and self._quiet_s(now_s) >= _QUIET_S:
                self._move(sender, now_s, proven=True)
            elif self._outranks(sender, now_s):
                self._move(sender, now_s, proven=sender[0] == self._new_host())
            else:
                return not rtcp and self._tolerates(sender, now_s)
        self._heard_at_s = now_s
        if not rtcp:
            self._latest = packet
        return True

    def vouches_for(self, sender: Address) -> bool:
        return sender == self.source or sender[0] == self._new_host()

    def _move(self, sender: Address, now_s: float, proven: bool = False) -> None:
        if sender == (old := self.source):
            return
        is_first = old is None and self._left is None
        if old is not None or self._has_left(sender):
            self._left = _Rival(old, now_s) if old else None
        self.source = sender
        if self._guess is not None and sender[0] == self._guess[0]:
            self._guess = None
        self.on_change(sender, proven and not is_first)

    def _has_left(self, sender: Address) -> bool:
        return self._left is not None and self._left.address == sender

    def _quiet_s(self, now_s: float) -> float:
        return now_s - self._heard_at_s if self._heard_at_s is not None else RELATCH_S

    def _is_same_stream(self, packet: bytes, rtcp: bool) -> bool:
        return bool(self._latest) and (packet[4:8] if rtcp else packet[8:12]) == self._latest[8:12]

    def _carries_on(self, packet: bytes, rtcp: bool) -> bool:
        """Nobody off the path can guess an SSRC and a sequence number."""
        ahead = (int.from_bytes(packet[2:4]) - int.from_bytes(self._latest[2:4])) % 2**16
        return self._is_same_stream(packet, rtcp) and (rtcp or 0 < ahead < MAX_DROPOUT)

    def _is_newest(self, sender: Address, packet: bytes, rtcp: bool, now_s: float) -> bool:
        """For a packet that is surely the peer's, but may have been overtaken."""
        if not rtcp and self._is_same_stream(packet, rtcp):
            if self._carries_on(packet, rtcp):
                return True
        elif not self._has_left(sender):
            return True
        left_s = now_s - self._left.since_s if self._left else _LATE_S
        return min(left_s, self._quiet_s(now_s)) >= _LATE_S

    def _is_back(self, sender: Address, packet: bytes, rtcp: bool, now_s: float) -> bool:
        """Whether the peer is again, or was all along, at the address that it seemed to leave."""
        assert self._left is not None
        if now_s - self._left.since_s < _LATE_S:
            return False
        self._left.packets += 1
        is_steady = self._left.packets >= _STEADY
        if self._quiet_s(now_s) >= _QUIET_S:
            return is_steady or (not rtcp and self._carries_on(packet, rtcp))
        return is_steady and self._outranks(sender, now_s)

    def _outranks(self, sender: Address, now_s: float) -> bool:
        trust = self._trust(sender)
        if self.source is None:
            return trust > _Trust.STRANGER
        if trust > self._trust(self.source):
            return True
        return trust >= _Trust.HOST and self._quiet_s(now_s) >= RELATCH_S

    def _tolerates(self, sender: Address, now_s: float) -> bool:
        """Some gateways send from one address and listen on another.

        So if the peer has never been heard, a steady stream from elsewhere is better than silence.
        Nothing is sent to it.
        """
        if self._latest or self._checked or self.on_tolerated is None:
            return False
        if self._tolerated is not None:
            return sender == self._tolerated
        rival = self._unknown
        if rival is None or (rival.address != sender and now_s - rival.since_s >= RELATCH_S):
            rival = self._unknown = _Rival(sender, now_s)
        if rival.address == sender:
            rival.packets += 1
            if rival.packets >= _STEADY // 2 and now_s - rival.since_s >= _LATE_S:
                self._tolerated = sender
                self.on_tolerated(sender)
        return sender == self._tolerated

    def _new_host(self) -> str | None:
        """The host that the peer has moved to, unless its media has plainly stayed behind."""
        if self._moved is None:
            return None
        host, moved_at_s = self._moved
        if (
            self.source
            and self.source[0] != host
            and (self._heard_at_s or 0) > moved_at_s + _MOVE_S
        ):
            self._moved = self._guess = None
            return None
        return host

    def _trust(self, sender: Address) -> _Trust:
        stated = self._stated
        if sender[0] == self._new_host():
            return _Trust.MOVED_AND_STATED if sender == stated else _Trust.MOVED
        if sender == stated:
            return _Trust.STATED
        if sender[0] == self._peer_host or (stated and sender[0] == stated[0]):
            return _Trust.HOST
        may_be_anywhere = not self._is_confined and (stated is None or _is_hidden(stated))
        return _Trust.POSSIBLE if may_be_anywhere else _Trust.STRANGER


def in_words(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_hidden(stated: Address) -> bool:
    """Whether it may be behind NAT."""
    address = ipaddress.ip_address(stated[0])
    return not (address.is_global or address.is_loopback)
