"""What a caller hears while no call-taker is speaking with them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import av

from control_protocol import tones
from sip_control.config import AnnouncementsConfig, SetupError

MAX_S = 120


@dataclass(frozen=True)
class Announcements:
    waiting: bytes = field(default_factory=tones.ringback)
    hold: bytes = field(default_factory=tones.on_hold)

    @classmethod
    def load(cls, config: AnnouncementsConfig) -> Self:
        return cls(_words(config.waiting) + tones.ringback(), _words(config.hold) + tones.on_hold())


def _words(path: Path | None) -> bytes:
    if path is None:
        return b""
    resampler, pcm = av.AudioResampler("s16", "mono", tones.RATE_HZ), bytearray()
    try:
        with av.open(str(path)) as container:
            for frame in container.decode(audio=0):
                pcm += b"".join(out.to_ndarray().tobytes() for out in resampler.resample(frame))
                if len(pcm) > 2 * MAX_S * tones.RATE_HZ:
                    raise SetupError(f"the announcement {path} is longer than {MAX_S} s")
    except (av.FFmpegError, IndexError) as error:
        raise SetupError(f"the announcement {path} is not a sound file") from error
    if not pcm:
        raise SetupError(f"the announcement {path} is empty")
    return bytes(pcm) + tones.pause(0.5)
