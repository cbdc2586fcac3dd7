"""The RTP payload formats that we take, and which of them go in an offer or an answer."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from aiosipua import MediaDescription

from sip_stack.streams import codecs
from sip_stack.streams.codecs import CODECS, OPUS

AUDIO, VIDEO, TEXT = "audio", "video", "text"
DTMF, T140, RED = "TELEPHONE-EVENT", "T140", "RED"
VIDEO_CLOCK_HZ, TEXT_CLOCK_HZ = 90000, 1000

#: By encoding name, the bitstream that it carries.
VIDEO_CODECS = {"VP8": "VP8", "H264": "H264", "H263-1998": "H263", "H263-2000": "H263"}

_IN_LOWER_CASE = ("OPUS", DTMF, T140, RED)


@dataclass(frozen=True)
class Format:
    name: str  # In capitals.
    clock_hz: int
    parameters: str = ""

    def parameter(self, name: str) -> str:
        pairs = (pair.strip().partition("=") for pair in self.parameters.split(";"))
        return next((value for key, _, value in pairs if key.lower() == name), "")

    @property
    def rtpmap(self) -> str:
        name = self.name.lower() if self.name in _IN_LOWER_CASE else self.name
        return f"{name}/{self.clock_hz}" + "/2" * (self.name == "OPUS")  # RFC 7587 §7.


Formats = dict[int, Format]  # By payload type, most wanted first.

_VIDEO_OFFER = (
    Format("VP8", VIDEO_CLOCK_HZ),
    Format("H264", VIDEO_CLOCK_HZ, "packetization-mode=1;profile-level-id=42e01f"),
    Format("H264", VIDEO_CLOCK_HZ, "packetization-mode=0;profile-level-id=42e01f"),
    Format("H263-1998", VIDEO_CLOCK_HZ, "CIF4=1;CIF=1;QCIF=1"),
)


def usable(media: MediaDescription, main: Sequence[str]) -> Formats:
    """The codecs in `main` and their extras, such as DTMF; nothing if there are only extras."""
    extra = {AUDIO: DTMF, TEXT: RED}.get(media.media)
    found = {}
    for codec in media.codecs:
        name = codec.encoding_name.strip().upper()
        if (name in main or name == extra) and 0 <= codec.payload_type < 128:
            clock_hz = {VIDEO: VIDEO_CLOCK_HZ, TEXT: TEXT_CLOCK_HZ}.get(media.media)
            clock_hz = clock_hz or (CODECS[name].clock_hz if name in CODECS else codec.clock_rate)
            candidate = Format(name, clock_hz, codec.fmtp or "")
            if candidate.parameter("packetization-mode") in ("", "0", "1"):
                found[codec.payload_type] = candidate
    return found if any(kept.name in main for kept in found.values()) else {}


def to_answer(offered: Formats) -> Formats:
    """The peer's favourite and its extra. Naming one codec spares a second offer to settle it."""
    number, first = next((n, f) for n, f in offered.items() if f.name not in (DTMF, RED))
    if first.name == T140:
        return _text(number, next((n for n, f in offered.items() if f.name == RED), None))
    if first.name in VIDEO_CODECS:
        kept = (p for p in first.parameters.split(";") if "sprop-" not in p.lower())
        return {number: replace(first, parameters=";".join(kept))}
    chosen = {number: replace(first, parameters=_our_parameters(first.name))}
    events = [(n, replace(f, parameters="0-15")) for n, f in offered.items() if f.name == DTMF]
    return chosen | dict(sorted(events, key=lambda e: e[1].clock_hz != first.clock_hz)[:1])


def to_offer(kind: str, current: Formats, main: Sequence[str]) -> Formats:
    """What is in use keeps its number and comes first (RFC 3264 §8.3.2)."""
    if kind == TEXT:
        return current or _text(98, 100)
    wanted = [entry for entry in _VIDEO_OFFER if entry.name in main]
    if kind == AUDIO:
        wanted = [Format(name, CODECS[name].clock_hz, _our_parameters(name)) for name in main]
        wanted += [Format(DTMF, hz, "0-15") for hz in sorted({f.clock_hz for f in wanted})]
    offer, present = dict(current), {(f.name, f.clock_hz) for f in current.values()}
    free = (number for number in itertools.count(101) if number not in offer)
    for new in wanted:
        if (new.name, new.clock_hz) not in present:
            usual = CODECS[new.name].payload_type if new.name in CODECS else None
            offer[next(free) if usual is None or usual in offer else usual] = new
    return offer


def to_receive(offered: Formats, answered: Formats) -> Formats:
    """An answerer should send under the offer's numbers (§5.1), but some use their own."""
    unclaimed = {n: f for n, f in answered.items() if offered.get(n, f).name == f.name}
    return offered | unclaimed


def _our_parameters(codec: str) -> str:
    """They say what we can decode, whatever the peer can (RFC 7587 §7.1)."""
    return "useinbandfec=1" if codec == OPUS.name and codecs.libopus() else ""


def _text(t140: int, red: int | None) -> Formats:
    plain = {t140: Format(T140, TEXT_CLOCK_HZ)}
    if red is None:
        return plain
    return {red: Format(RED, TEXT_CLOCK_HZ, f"{t140}/{t140}/{t140}")} | plain
