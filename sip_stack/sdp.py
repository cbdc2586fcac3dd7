"""Offer and answer (RFC 3264) for one audio stream; every other stream is declined."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from aiosipua import (
    ConnectionData,
    MediaDescription,
    Origin,
    SdpMessage,
    parse_sdp,
    serialize_sdp,
)

from sip_stack.codecs import AUDIO_CODECS, CLOCK_RATE_HZ, AudioCodec

_PROFILES = ("RTP/AVP", "RTP/AVPF")
_MIRRORED = {
    "sendrecv": "sendrecv",
    "sendonly": "recvonly",
    "recvonly": "sendonly",
    "inactive": "inactive",
}


class SdpError(ValueError):
    """The description cannot be read, or offers nothing that we can use."""


@dataclass(frozen=True)
class Agreement:
    """How audio runs. We send the first of `codecs`, keyed by payload type, and take any."""

    codecs: dict[int, AudioCodec]
    remote: tuple[str, int] | None  # None if the peer gave no usable address.
    direction: str  # Ours.

    @property
    def sending(self) -> bool:
        return self.direction in ("sendrecv", "sendonly")


def parse(sdp: bytes) -> SdpMessage:
    # Bandwidth and timing lines are of no use here, and a bad one would fail the whole parse.
    lines = sdp.decode(errors="replace").splitlines()
    try:
        description = parse_sdp("\n".join(x for x in lines if not x.startswith(("b=", "t="))))
    except ValueError as error:
        raise SdpError(f"the SDP cannot be read: {error}") from error
    if not description.media or not all(media.media for media in description.media):
        raise SdpError("the SDP has no valid m= line")
    return description


class Negotiator:
    """One side's descriptions over the life of a session."""

    def __init__(self, host: str, port: int, codecs: Sequence[str] = tuple(AUDIO_CODECS)) -> None:
        self._host, self._port = host, port
        self._codecs = {name: AUDIO_CODECS[name] for name in codecs}
        self._session_id = str(secrets.randbits(31))
        self._version = 0
        self._media: list[MediaDescription] = []

    def offer(self) -> bytes:
        """§5; within a session, §8 keeps every earlier m= line in its place."""
        audio = self._audio({c.payload_type: c for c in self._codecs.values()}, "sendrecv")
        media = [audio if line.port else line for line in self._media]
        return self._describe(media if audio in media else [*media, audio])

    def answer(self, offer: bytes, *, audio_required: bool) -> tuple[bytes, Agreement | None]:
        """§6: one m= line for each one offered."""
        description = parse(offer)
        agreement, media = None, []
        for offered in description.media:
            if agreement is None and (found := self._agree(description, offered)):
                # Naming one codec spares the peer a second offer to settle on it.
                chosen = dict([next(iter(found.codecs.items()))])
                media.append(self._audio(chosen, found.direction, offered.proto))
                agreement = found
            else:
                formats = offered.formats[:1] or ["0"]
                media.append(MediaDescription(offered.media, 0, offered.proto, formats))
        if agreement is None and audio_required:
            raise self.nothing_in_common()
        return self._describe(media), agreement

    def renegotiate(self, offer: bytes | None) -> tuple[bytes, Agreement | None]:
        """The reply to a re-INVITE: an answer that keeps the audio, or an offer if it has none."""
        return (self.offer(), None) if offer is None else self.answer(offer, audio_required=True)

    def read_answer(self, answer: bytes) -> Agreement:
        description = parse(answer)
        for media in description.media:
            if agreement := self._agree(description, media):
                return agreement
        raise self.nothing_in_common()

    def nothing_in_common(self) -> SdpError:
        return SdpError(f"no RTP/AVP audio in {', '.join(self._codecs)}")

    def _agree(self, description: SdpMessage, media: MediaDescription) -> Agreement | None:
        if media.media != "audio" or media.proto.upper() not in _PROFILES:
            return None
        codecs = {
            codec.payload_type: self._codecs[codec.encoding_name.upper()]
            for codec in media.codecs
            if codec.encoding_name.upper() in self._codecs and 0 <= codec.payload_type < 128
        }
        if not codecs or not 0 < media.port < 65536:
            return None
        stated = [
            d for a in (media.attributes, description.attributes) for d in a if d in _MIRRORED
        ]
        direction = _MIRRORED[stated[0] if stated else "sendrecv"]
        connection = media.connection or description.connection or ConnectionData()
        try:
            host = ipaddress.ip_address(connection.address)
        except ValueError:  # A host name: the peer's own packets will show where it is.
            return Agreement(codecs, None, direction)
        usable = not (host.is_unspecified or host.is_multicast)
        return Agreement(codecs, (str(host), media.port) if usable else None, direction)

    def _audio(
        self, codecs: dict[int, AudioCodec], direction: str, profile: str = "RTP/AVP"
    ) -> MediaDescription:
        rtpmaps = [f"{number} {codec.name}/{CLOCK_RATE_HZ}" for number, codec in codecs.items()]
        attributes = {"rtpmap": rtpmaps, "ptime": ["20"], direction: []}
        formats = [str(number) for number in codecs]
        return MediaDescription("audio", self._port, profile, formats, attributes=attributes)

    def _describe(self, media: list[MediaDescription]) -> bytes:
        if media != self._media:
            self._media, self._version = media, self._version + 1
        family = "IP6" if ":" in self._host else "IP4"
        description = SdpMessage(
            origin=Origin("-", self._session_id, str(self._version), "IN", family, self._host),
            session_name="-",
            connection=ConnectionData("IN", family, self._host),
            media=media,
        )
        return serialize_sdp(description).encode()
