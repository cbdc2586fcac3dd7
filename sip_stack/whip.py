"""Video that a WebRTC peer publishes (RFC 9725), on one port, as a lite ICE agent.

Any packet that decrypts is the peer's, so the stream follows a phone from network to network
with no signalling.
"""

import secrets
import struct
from collections.abc import Callable

from aiortp import packet as rtp
from aiortp.packet import RtpPacket
from aiosipua import ConnectionData, MediaDescription, Origin, SdpMessage, serialize_sdp

from sip_stack.streams import dtls, formats
from sip_stack.streams.formats import AUDIO, VIDEO, VIDEO_CLOCK_HZ, Format
from sip_stack.streams.frames import Frame
from sip_stack.streams.keying import Attributes, Keying
from sip_stack.streams.sdp import FEEDBACK, Agreement, SdpError, parse
from sip_stack.streams.video import VideoStream

DEFAULT_PORTS = (49152, 65535)
SEND_TIME_WRAP_S = 64

_SEND_TIME = "http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time"
_SEND_TIME_HZ = 2**18
_REMB = "goog-remb"


class WhipStream(VideoStream):
    """A frame that builds on a lost one is never passed on: every WebRTC peer obeys a PLI."""

    max_freeze_s = float("inf")

    def __init__(
        self,
        offer: bytes,
        hosts: tuple[str, str],
        ports: tuple[int, int],
        on_frame: Callable[[Frame], None],
    ) -> None:
        """`hosts` are our local address and our public one. Raises SdpError or OSError."""
        description, keying = parse(offer), Keying()
        video = _video_in(description)
        bundle = _bundle_with(video, description)
        theirs = description.attributes | bundle[0].attributes | video.attributes
        terms = keying.agree(video.proto, theirs)
        if not isinstance(terms, dtls.Terms) or "ice-ufrag" not in theirs:
            raise SdpError("it lacks ICE or DTLS")
        if not (usable := formats.usable(video, ("VP8", "H264"))):
            raise SdpError("its video is in neither VP8 nor H.264")
        super().__init__(hosts[0], ports, "", on_frame)
        #: Told when each packet was sent, by the peer's clock, if the peer says.
        self.on_send_time: Callable[[float], None] = lambda sent_s: None
        ((self._number, chosen),) = formats.to_answer(usable).items()
        self._repair_number = _repair_for(self._number, video)
        self._extensions = rtp.HeaderExtensionsMap()
        feedback = {line.partition(" ")[2] for line in video.attributes.get("rtcp-fb", [])}
        agreed = [name for name in (*FEEDBACK, _REMB) if name in feedback]
        self.configure(
            Agreement(
                codecs={},
                remote=None,
                direction="recvonly",
                incoming={self._number: chosen},
                profile=video.proto,
                rtcp_mux=True,
                feedback=frozenset(agreed),
                security=terms,
                ice=keying.ice,
            )
        )
        ours = keying.answer(terms) | keying.ice.attributes(hosts[1], [self.port])
        ours |= {"end-of-candidates": [], "rtcp-mux": []}
        media = [
            self._take_video(line, chosen, agreed, ours)
            if line is video
            else _decline(line, self.port if line in bundle else 0, ours)
            for line in description.media
        ]
        self.answer = _describe(media, hosts[1], is_bundled="group" in description.attributes)
        self.start()

    def limit(self, bit_s: float) -> None:
        """Ask the peer to send no more than this (draft-alvestrand-rmcat-remb)."""
        ssrc = self.reception.ssrc
        if ssrc is not None and self.agreement is not None and _REMB in self.agreement.feedback:
            exponent = max(0, int(bit_s).bit_length() - 18)
            rate = exponent << 18 | int(bit_s) >> exponent
            estimate = b"REMB\1" + rate.to_bytes(3) + ssrc.to_bytes(4)
            self._send_rtcp(rtp.RtcpPsfbPacket(rtp.RTCP_PSFB_APP, self._ssrc, 0, estimate))

    def _take_video(
        self, offered: MediaDescription, chosen: Format, feedback: list[str], ours: Attributes
    ) -> MediaDescription:
        listed = {self._number: chosen}
        if self._repair_number is not None:
            listed[self._repair_number] = Format("rtx", VIDEO_CLOCK_HZ, f"apt={self._number}")
        attributes = {
            "mid": offered.attributes.get("mid", [])[:1],
            "rtpmap": [f"{number} {entry.rtpmap}" for number, entry in listed.items()],
            "fmtp": [f"{n} {entry.parameters}" for n, entry in listed.items() if entry.parameters],
            "rtcp-fb": [f"{self._number} {name}" for name in feedback],
        }
        for line in offered.attributes.get("extmap", []):
            number, _, uri = line.partition(" ")
            if uri == _SEND_TIME and number.isdecimal() and len(number) < 4:
                self._extensions.configure([(int(number), uri)])
                attributes["extmap"] = [line]
        stated = {name: values for name, values in attributes.items() if values}
        attributes = stated | {"recvonly": []} | ours
        numbers = list(map(str, listed))
        return MediaDescription(VIDEO, self.port, offered.proto, numbers, attributes=attributes)

    def _receive(self, data: bytes, is_rtcp: bool) -> None:
        """Other streams of the bundle are dropped, and a repair (RFC 4588) is unwrapped."""
        if is_rtcp:
            super()._receive(data, is_rtcp)
            return
        try:
            packet = RtpPacket.parse(data, self._extensions)
        except (ValueError, struct.error):
            return
        if packet.payload_type == self._number:
            if (sent := packet.extensions.abs_send_time) is not None:
                self.on_send_time(sent / _SEND_TIME_HZ)
            super()._receive(data, is_rtcp)
        elif packet.payload_type == self._repair_number and len(packet.payload) > 2:
            packet.payload_type, packet.ssrc = self._number, self.reception.ssrc or 0
            packet.sequence_number = int.from_bytes(packet.payload[:2])
            packet.payload = packet.payload[2:]
            self._take_repair(packet)


def _video_in(description: SdpMessage) -> MediaDescription:
    for line in description.media:
        if line.media == VIDEO and (line.port or "bundle-only" in line.attributes):
            return line
    raise SdpError("it has no video")


def _bundle_with(video: MediaDescription, description: SdpMessage) -> list[MediaDescription]:
    """The lines that share its port (RFC 9143). A peer may not let us refuse the first outright."""
    for group in description.attributes.get("group", []):
        kind, *mids = group.split() or [""]
        lines = [line for line in description.media if _mid_of(line) in mids]
        if kind == "BUNDLE" and video in lines:
            return [line for line in lines if line.media in (AUDIO, VIDEO)]
    return [video]


def _mid_of(line: MediaDescription) -> str:
    return "".join(line.attributes.get("mid", [])[:1])


def _repair_for(number: int, video: MediaDescription) -> int | None:
    for codec in video.codecs:
        described = Format(codec.encoding_name.upper(), VIDEO_CLOCK_HZ, codec.fmtp or "")
        if described.name == "RTX" and described.parameter("apt") == str(number):
            return codec.payload_type
    return None


def _decline(offered: MediaDescription, port: int, ours: Attributes) -> MediaDescription:
    first = offered.formats[:1] or ["0"]
    attributes = {"mid": [_mid_of(offered)]} if _mid_of(offered) else {}
    for name in ("rtpmap", "fmtp"):
        if lines := [v for v in offered.attributes.get(name, []) if v.split()[:1] == first]:
            attributes[name] = lines
    attributes |= {"inactive": []} | ours
    return MediaDescription(offered.media, port, offered.proto, first, attributes=attributes)


def _describe(media: list[MediaDescription], host: str, is_bundled: bool) -> bytes:
    family = "IP6" if ":" in host else "IP4"
    attributes: Attributes = {"ice-lite": []}
    if is_bundled:
        attributes["group"] = [" ".join(["BUNDLE", *(_mid_of(m) for m in media if m.port)])]
    description = SdpMessage(
        origin=Origin("-", str(secrets.randbits(31)), "1", "IN", family, host),
        session_name="-",
        connection=ConnectionData("IN", family, host),
        attributes=attributes,
        media=media,
    )
    return serialize_sdp(description).encode()
