"""What a phone sends, made ready for measuring: pictures and samples, each with its time."""

import av
import numpy as np

from control_protocol import media, messages
from sip_stack.streams.formats import VIDEO_CLOCK_HZ
from vital_signs.reading import Samples

FRESH_S = 3.0  # Samples come in batches, so the newest may be this old and still be "now".
MAX_LAG_S = 2.0  # Costly work on a frame that has waited longer is passed over, to catch up.


class TimedDecoder:
    def __init__(self) -> None:
        self._decoder: av.VideoCodecContext | None = None
        self._clock: tuple[int, float] | None = None

    def decode(self, frame: media.Video, arrived_s: float) -> list[tuple[float, av.VideoFrame]]:
        """Nothing before the first keyframe, or for a frame that is damaged."""
        if frame.keyframe and (self._decoder is None or self._decoder.name != frame.codec.lower()):
            self._decoder = media.open_decoder(frame.codec)
        if self._decoder is None:
            return []
        time_s = self._taken_s(frame.timestamp, arrived_s)
        try:
            return [(time_s, picture) for picture in self._decoder.decode(av.Packet(frame.data))]
        except av.FFmpegError:
            return []

    def _taken_s(self, timestamp: int, arrived_s: float) -> float:
        """By the camera's own clock, which the network's jitter does not touch."""
        time_s = arrived_s
        if self._clock is not None:
            ticks = (timestamp - self._clock[0]) % 2**32
            time_s = self._clock[1] + ticks / VIDEO_CLOCK_HZ
        if abs(time_s - arrived_s) > FRESH_S:
            time_s = arrived_s
        self._clock = (timestamp, time_s)
        return time_s


def unpacked(samples: messages.Samples) -> tuple[Samples, Samples]:
    """The times, and a row of values for each."""
    rows = np.array(samples.rows, float)
    return samples.start_s + rows[:, 0] / 1000, rows[:, 1:]
