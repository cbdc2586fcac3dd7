"""Turning a call's packet counts into its quality figures."""

import time
from collections import deque
from typing import Any, NamedTuple

from control_protocol.quality import AudioQuality, DeviceLoad, Quality, SpacingBin, StreamQuality
from sip_control.media.video import Published, Video
from sip_stack.streams import emodel
from sip_stack.streams.formats import AUDIO, VIDEO
from sip_stack.streams.media import MediaSession
from sip_stack.streams.reception import SPACING_EDGES_MS
from sip_stack.streams.rtp import AudioStream
from sip_stack.streams.stream import Stream

INTERVAL_S = 2.0
WINDOW_S = 10.0
MIN_RATED_PACKETS = 10
# What delays a voice besides the network: filling a packet, and a console's playout on a calm
# link. What the playout adds on a jittery one is reckoned from the jitter.
OWN_DELAY_MS = 20 + 60

_STOPPED_S = 3.0


class _Totals(NamedTuple):
    at_s: float = 0
    expected: int = 0
    unplayed: int = 0
    bursts: int = 0
    bytes_received: int = 0
    bytes_sent: int = 0


class Meter:
    def __init__(self, stream: Stream | Published) -> None:
        self._stream = stream
        self._history = deque([self._totals()])

    def tick(self) -> None:
        self._history.append(latest := self._totals())
        while latest.at_s - self._history[0].at_s > WINDOW_S - INTERVAL_S / 2:
            self._history.popleft()

    def read(self) -> StreamQuality:
        return StreamQuality(**self._figures())

    def read_audio(self) -> AudioQuality:
        """Sound that has stopped has no rating, though a hold leaves the whole call its own."""
        whole, recent = self._rating(_Totals()), self._rating(self._history[0])
        if isinstance(stream := self._stream, AudioStream) and stream.silent_s > _STOPPED_S:
            is_held = stream.agreement is not None and stream.agreement.held
            whole, recent = whole if is_held else None, None
        return AudioQuality(
            **self._figures(),
            r_factor=None if whole is None else round(whole, 1),
            mos=None if whole is None else round(emodel.mos(whole), 2),
            recent_mos=None if recent is None else round(emodel.mos(recent), 2),
        )

    def _totals(self) -> _Totals:
        stream, seen = self._stream, self._stream.reception
        unplayed, bursts = seen.lost + stream.packets_late, seen.bursts + stream.packets_late
        expected = seen.expected
        if isinstance(stream, AudioStream):
            expected += stream.packets_missed
            unplayed += stream.packets_missed + stream.packets_undecoded
            bursts += stream.packets_undecoded + bool(stream.packets_missed)
        traffic = (stream.bytes_received, stream.bytes_sent or 0)
        return _Totals(time.monotonic(), expected, unplayed, bursts, *traffic)

    def _since(self, then: _Totals) -> _Totals:
        return _Totals._make(a - b for a, b in zip(self._totals(), then, strict=True))

    def _figures(self) -> dict[str, Any]:
        stream, seen, window = self._stream, self._stream.reception, self._since(self._history[0])

        def kbps(octets: int) -> float | None:
            return round(8 * octets / window.at_s / 1000, 1) if window.at_s > 0.5 else None

        bins = zip((*SPACING_EDGES_MS, None), seen.spacing, strict=True)
        return {
            "packets": seen.received,
            "lost": seen.lost,
            "loss_percent": round(100 * seen.lost / seen.expected, 2) if seen.expected else None,
            "reordered": seen.reordered,
            "duplicates": seen.duplicates,
            "late": stream.packets_late,
            "jitter_ms": round(1000 * seen.jitter_s, 2) if seen.received > 1 else None,
            "spacing": [SpacingBin(up_to_ms=edge, packets=count) for edge, count in bins],
            "received_kbps": kbps(window.bytes_received),
            "sent_kbps": None if stream.bytes_sent is None else kbps(window.bytes_sent),
            "round_trip_ms": stream.round_trip_s and round(1000 * stream.round_trip_s, 1),
            "encryption": stream.encryption,
        }

    def _rating(self, then: _Totals) -> float | None:
        """Silence is not rated: with no packets there is nothing to go on."""
        span, stream = self._since(then), self._stream
        if span.expected < MIN_RATED_PACKETS:
            return None
        loss = max(0, span.unplayed) / span.expected
        burst_ratio = span.unplayed / span.bursts * (1 - loss) if span.bursts > 0 else 1
        network_ms = 1000 * ((stream.round_trip_s or 0) / 2 + 2 * stream.reception.jitter_s)
        return emodel.r_factor(100 * loss, OWN_DELAY_MS + network_ms, max(1, burst_ratio))


class Gauges:
    """A meter for each of one call's streams."""

    def __init__(self, video: Video) -> None:
        self._video = video
        self._published: dict[Published, Meter] = {}
        self._meters: dict[str, Meter] = {}

    def follow(self, media: MediaSession) -> None:
        for kind in media.negotiator.agreements.keys() - self._meters.keys():
            self._meters[kind] = Meter(media.streams[kind])

    def tick(self) -> None:
        for meter in (*self._published.values(), *self._meters.values()):
            meter.tick()

    def read(self, device: DeviceLoad | None) -> Quality:
        audio, video = self._meters.get(AUDIO), self._meters.get(VIDEO)
        if (published := self._video.watched.published).heard_at_s is not None:
            video = self._published.setdefault(published, Meter(published))
        return Quality(
            audio=audio.read_audio() if audio else None,
            video=video.read() if video else None,
            device=device,
        )
