"""Offer and answer (RFC 3264) for one stream each of audio, video and text."""

import ipaddress
import re
import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from aiosipua import (
    ConnectionData,
    MediaDescription,
    Origin,
    SdpMessage,
    parse_sdp,
    serialize_sdp,
)

from sip_stack.streams import formats
from sip_stack.streams.codecs import AUDIO_CODECS, CODECS, AudioCodec
from sip_stack.streams.formats import AUDIO, TEXT, VIDEO, Formats
from sip_stack.streams.ice import Credentials
from sip_stack.streams.keying import Attributes, Keying, Protection, Security, is_secure

MAX_STREAMS = 32
FEEDBACK = ("nack", "nack pli", "ccm fir")

_PROFILE = re.compile(r"RTP/AVPF?|(UDP/TLS/)?RTP/SAVPF?", re.IGNORECASE)
_DIRECTIONS = {  # Whether it sends, and whether it receives.
    "sendrecv": (True, True),
    "sendonly": (True, False),
    "recvonly": (False, True),
    "inactive": (False, False),
}
# Lines that are of no use here, or so damaged that they would fail the whole parse.
_SKIPPED = re.compile(
    r"[btv]=|a=rtpmap:(?![0-9]{1,3} [^/]+(/[0-9]{1,7}){0,2}$)|a=fmtp:(?![0-9]{1,3} )"
)


class SdpError(ValueError):
    """The description cannot be read, or offers nothing that we can use."""


@dataclass(frozen=True)
class Agreement:
    """How a stream runs. Audio is sent in the first of `codecs`, and taken in any."""

    codecs: dict[int, AudioCodec]
    remote: tuple[str, int] | None  # None if the peer gave no usable address.
    direction: str  # Ours.
    #: Every format by payload type: as we must number what we send, and as the peer may.
    outgoing: Formats = field(default_factory=dict)
    incoming: Formats = field(default_factory=dict)
    profile: str = "RTP/AVP"
    rtcp_port: int | None = None
    rtcp_mux: bool = False
    feedback: frozenset[str] = frozenset()
    security: Security = None
    ice: Credentials | None = None
    #: Whether the peer has put the stream on hold, by direction or by the address 0.0.0.0.
    held: bool = False

    @property
    def sending(self) -> bool:
        return _DIRECTIONS[self.direction][0]

    @property
    def receiving(self) -> bool:
        return _DIRECTIONS[self.direction][1]


def parse(sdp: bytes) -> SdpMessage:
    lines = [" ".join(line.split()) for line in sdp.decode(errors="replace").splitlines()]
    text = "\n".join(line for line in lines if not _SKIPPED.match(line))
    text = re.sub(r"(?m)^(m=\S+ [0-9]+)/[0-9]+", r"\1", text)  # A count of ports.
    try:
        description = parse_sdp(text)
    except ValueError as error:
        raise SdpError(f"the SDP cannot be read: {error}") from error
    if not description.media or not all(media.media for media in description.media):
        raise SdpError("the SDP has no valid m= line")
    if len(description.media) > MAX_STREAMS:
        raise SdpError(f"the SDP has more than {MAX_STREAMS} m= lines")
    return description


class Negotiator:
    """One side's descriptions over the life of a session."""

    def __init__(
        self,
        host: str,
        port: int,
        codecs: Sequence[str] = tuple(AUDIO_CODECS),
        port_for: Callable[[str], int | None] = lambda kind: None,
    ) -> None:
        """`port` is the audio's. `port_for` gives one for video or text, or None to decline."""
        #: What the last exchange settled, by kind of media.
        self.agreements: dict[str, Agreement] = {}
        #: The peer's streams that the last exchange left out, each with why.
        self.declined: list[str] = []
        #: The most that we will do with each kind.
        self.directions = {AUDIO: "sendrecv", VIDEO: "recvonly", TEXT: "sendrecv"}
        #: For the first offer; after that, new streams follow the audio.
        self.protection = Protection.NONE
        self.video_codecs = list(formats.VIDEO_CODECS)
        self._host = self._origin = host
        self._port_for: Callable[[str], int | None] = lambda k: port if k == AUDIO else port_for(k)
        self._codecs = list(codecs)
        self._keying: defaultdict[str, Keying] = defaultdict(Keying)
        self._session_id = str(secrets.randbits(31))
        self._version = 0
        self._described: list[MediaDescription] = []
        self._settled: list[MediaDescription] = []
        self._numbers: defaultdict[str, Formats] = defaultdict(dict)

    def offer(self, adding: Sequence[str] = ()) -> bytes:
        """§5; within a session, §8 keeps every earlier m= line in its place."""
        media = list(self._settled)
        for kind in dict.fromkeys([AUDIO, *self.agreements, *adding]):
            if (port := self._port_for(kind)) is not None:
                places = [n for n, line in enumerate(media) if line.media == kind]
                place = max(places, key=lambda n: media[n].port, default=len(media))
                earlier = media[place].attributes if places else {}
                media[place : place + 1] = [self._offer_line(kind, port, earlier)]
        return self._describe(media)

    def answer(self, offer: bytes, *, audio_required: bool) -> tuple[bytes, Agreement | None]:
        """§6: one m= line for each one offered. Also gives the audio's agreement."""
        description = parse(offer)
        agreements, declined, media = dict[str, Agreement](), [], []
        for offered in description.media:
            kind = offered.media
            found = "one is enough" if kind in agreements else self._agree(description, offered)
            if isinstance(found, Agreement) and (port := self._port_for(kind)) is not None:
                agreements[kind] = found
                media.append(self._answer_line(offered, port, found))
                continue
            if offered.port:
                why = found if isinstance(found, str) else "it cannot be taken now"
                declined.append(f"{kind[:20]} over {offered.proto[:20]}: {why}")
            numbers = offered.formats[:1] or ["0"]
            media.append(MediaDescription(kind, 0, offered.proto, numbers, None, [], _mid(offered)))
        if audio_required and AUDIO not in agreements:
            raise self.nothing_in_common()
        self._settle(media, agreements, declined)
        return self._describe(media), agreements.get(AUDIO)

    def renegotiate(self, offer: bytes | None) -> tuple[bytes, Agreement | None]:
        """The reply to a re-INVITE: an answer that keeps the audio, or an offer if it has none."""
        if offer is None:
            return self.offer(), None
        return self.answer(offer, audio_required=AUDIO in self.agreements or not self._settled)

    def read_answer(self, answer: bytes) -> Agreement:
        """The audio's agreement. Without one this raises, but other streams are still settled."""
        description = parse(answer)
        ours = {line.media: line for line in self._described if line.port}
        agreements: dict[str, Agreement] = {}
        for media in description.media:
            if (offered := ours.get(media.media)) and media.media not in agreements:
                found = self._agree(description, media, is_secure(offered.proto))
                if isinstance(found, Agreement):
                    incoming = formats.to_receive(self._numbers[media.media], found.outgoing)
                    agreements[media.media] = replace(found, incoming=incoming)
        settled = [
            line if line.media in agreements else replace(line, port=0, attributes=_mid(line))
            for line in self._described
        ]
        self._settle(settled, agreements, [])
        if AUDIO not in agreements:
            raise self.nothing_in_common()
        return agreements[AUDIO]

    def move_to(self, host: str) -> None:
        """Later descriptions give this address. Their origin keeps the first, as §8 requires."""
        if host != self._host:
            self._host, self._version = host, self._version + 1

    def nothing_in_common(self) -> SdpError:
        return SdpError(f"no usable audio in {', '.join(self._codecs)}")

    def _codecs_of(self, kind: str) -> list[str]:
        return {AUDIO: self._codecs, VIDEO: self.video_codecs, TEXT: [formats.T140]}[kind]

    def _settle(
        self, media: list[MediaDescription], agreements: dict[str, Agreement], declined: list[str]
    ) -> None:
        self._settled, self.agreements, self.declined = media, agreements, declined
        if audio := agreements.get(AUDIO):
            self.protection = Protection.of(audio.profile, audio.security)

    def _agree(
        self, description: SdpMessage, media: MediaDescription, must_be_secure: bool = False
    ) -> Agreement | str:
        """How this stream of the peer's would run, or why it cannot."""
        kind, attributes = media.media, description.attributes | media.attributes
        if kind not in self.directions or not _PROFILE.fullmatch(media.proto):
            return "not a kind that we take"
        if not 0 < media.port < 65536:
            return "its port is not valid"
        if not (usable := formats.usable(media, self._codecs_of(kind))):
            return "no codec in common"
        security = self._keying[kind].agree(media.proto, attributes)
        if security is None and (must_be_secure or is_secure(media.proto)):
            return "no encryption key that we can use"
        stated = [d for a in (media.attributes, attributes) for d in a if d in _DIRECTIONS]
        they_send, they_receive = _DIRECTIONS[stated[0] if stated else "sendrecv"]
        we_send, we_receive = _DIRECTIONS[self.directions[kind]]
        ours = (we_send and they_receive, we_receive and they_send)
        address = (media.connection or description.connection or ConnectionData(address="")).address
        uses_ice = "ice-ufrag" in attributes
        rtcp_port = re.match(r"[0-9]{1,5}", "".join(attributes.get("rtcp", [])))
        return Agreement(
            {number: CODECS[f.name] for number, f in usable.items() if f.name in CODECS},
            (address, media.port) if _is_unicast(address) else None,
            next(name for name, does in _DIRECTIONS.items() if does == ours),
            outgoing=usable,
            incoming=usable,
            profile=media.proto,
            rtcp_port=int(rtcp_port[0]) % 65536 if rtcp_port else None,
            rtcp_mux="rtcp-mux" in attributes,
            feedback=frozenset(x.partition(" ")[2] for x in attributes.get("rtcp-fb", [])),
            security=security,
            ice=self._keying[kind].ice if uses_ice else None,
            held=not they_receive or (address == "0.0.0.0" and not uses_ice),
        )

    def _answer_line(self, offered: MediaDescription, port: int, to: Agreement) -> MediaDescription:
        kind = offered.media
        self._numbers[kind] = chosen = formats.to_answer(to.outgoing)
        more = _mid(offered) | self._keying[kind].answer(to.security)
        more |= self._transport(kind, port, to.rtcp_mux, to.ice is not None, to.rtcp_mux)
        if kind == VIDEO and (feedback := [f for f in FEEDBACK if f in to.feedback]):
            more["rtcp-fb"] = [f"{next(iter(chosen))} {name}" for name in feedback]
        return _line(kind, port, offered.proto, chosen, {to.direction: [], **more})

    def _offer_line(self, kind: str, port: int, earlier: Attributes) -> MediaDescription:
        protection = self.protection
        profile, muxed = protection.profile, False
        with_mux = with_ice = protection is Protection.DTLS
        if like := self.agreements.get(kind) or self.agreements.get(AUDIO):
            profile, protection = like.profile, Protection.of(like.profile, like.security)
            with_mux, with_ice = like.rtcp_mux, like.ice is not None
            muxed = with_mux and kind in self.agreements
        self._numbers[kind] = offered = formats.to_offer(
            kind, self._numbers[kind], self._codecs_of(kind)
        )
        more = {"mid": earlier["mid"]} if "mid" in earlier else {}
        if not more and any("mid" in line.attributes for line in self._settled):
            more = {"mid": [f"{kind[0]}{len(self._settled)}"]}
        more |= self._keying[kind].offer(protection)
        more |= self._transport(kind, port, with_mux, with_ice, muxed)
        if kind == VIDEO:
            more["rtcp-fb"] = [f"{number} {name}" for number in offered for name in FEEDBACK]
        return _line(kind, port, profile, offered, {self.directions[kind]: [], **more})

    def _transport(
        self, kind: str, port: int, with_mux: bool, with_ice: bool, muxed: bool
    ) -> Attributes:
        attributes: Attributes = {"rtcp-mux": []} if with_mux else {}
        if with_ice:
            ports = [port] if muxed else [port, port + 1]
            attributes |= self._keying[kind].ice.attributes(self._host, ports)
        return attributes

    def _describe(self, media: list[MediaDescription]) -> bytes:
        if media != self._described:
            self._described, self._version = media, self._version + 1
        family = "IP6" if ":" in self._host else "IP4"
        description = SdpMessage(
            origin=Origin("-", self._session_id, str(self._version), "IN", family, self._origin),
            session_name="-",
            connection=ConnectionData("IN", family, self._host),
            attributes={"ice-lite": []} if any("ice-pwd" in m.attributes for m in media) else {},
            media=media,
        )
        return serialize_sdp(description).encode()


def _line(kind: str, port: int, profile: str, of: Formats, more: Attributes) -> MediaDescription:
    attributes = {"rtpmap": [f"{number} {entry.rtpmap}" for number, entry in of.items()]}
    if fmtp := [f"{number} {entry.parameters}" for number, entry in of.items() if entry.parameters]:
        attributes["fmtp"] = fmtp
    if kind == AUDIO:
        attributes["ptime"] = ["20"]
    return MediaDescription(kind, port, profile, list(map(str, of)), attributes=attributes | more)


def _mid(media: MediaDescription) -> Attributes:
    return {"mid": media.attributes["mid"][:1]} if media.attributes.get("mid") else {}


def _is_unicast(address: str) -> bool:
    """False for a host name too: the peer's own packets will show where it is."""
    try:
        host = ipaddress.ip_address(address)
    except ValueError:
        return False
    return not (host.is_unspecified or host.is_multicast)
