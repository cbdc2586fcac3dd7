"""A call's recording: its media frames, each with its time and a checksum, only ever appended.

Nothing has to be finished or indexed, so a file that was cut off anywhere plays up to the cut.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import av
import numpy as np

from control_protocol import media

VERSION = 1
RATE_HZ = 16000
CALLER, CENTRE = 0, 1  # The left and the right channel.
MAX_FRAME_BYTES = 16 * 1024 * 1024
#: Sound that comes less late than this is jitter, and joins on. Any later, and there was a gap.
GAP_S = 0.15

_MAGIC = b"firstminute-recording\n"
HEADER = _MAGIC + bytes([VERSION])
_PLACE = struct.Struct("!II")  # Milliseconds since the first ring; the frame's size.
_CHECK = struct.Struct("!I")  # CRC-32 of those and the frame.


class Entry(NamedTuple):
    at_s: float
    frame: media.Frame
    #: Where it starts in the file.
    offset: int


def pack(at_s: float, frame: media.Frame) -> bytes:
    packed = media.pack(frame)
    body = _PLACE.pack(round(1000 * at_s) % 2**32, len(packed)) + packed
    return body + _CHECK.pack(zlib.crc32(body))


def read(file: IO[bytes]) -> Iterator[Entry]:
    """Every entry, up to the first that is cut off or damaged. Raises ValueError."""
    file.seek(0)
    header = file.read(len(HEADER))
    if not HEADER.startswith(header):
        newer = header.startswith(_MAGIC)
        raise ValueError("the recording is " + ("from a newer firstminute" if newer else "damaged"))
    return read_from(file, len(header))


def read_from(file: IO[bytes], offset: int) -> Iterator[Entry]:
    """Several of these may share one file."""
    while True:
        file.seek(offset)
        if len(place := file.read(_PLACE.size)) < _PLACE.size:
            return
        at_ms, size = _PLACE.unpack(place)
        packed = file.read(min(size, MAX_FRAME_BYTES))
        if file.read(_CHECK.size) != _CHECK.pack(zlib.crc32(packed, zlib.crc32(place))):
            return
        if (frame := media.unpack(packed)) is not None:
            yield Entry(at_ms / 1000, frame, offset)
        offset += _PLACE.size + size + _CHECK.size


class RateConverter:
    """One voice, between any of the rates that it may have."""

    def __init__(self) -> None:
        self._filters: dict[tuple[int, int], av.AudioResampler] = {}

    def convert(self, audio: media.Audio, rate_hz: int) -> media.Audio:
        if audio.rate_hz == rate_hz or not audio.pcm:
            return media.Audio(rate_hz, audio.pcm)
        if (rates := (audio.rate_hz, rate_hz)) not in self._filters:
            self._filters[rates] = av.AudioResampler("s16", "mono", rate_hz)
        frame = av.AudioFrame.from_ndarray(np.frombuffer(audio.pcm, "<i2")[None], "s16", "mono")
        frame.sample_rate = audio.rate_hz
        frames = self._filters[rates].resample(frame)
        return media.Audio(rate_hz, b"".join(out.to_ndarray().tobytes() for out in frames))


class Upsampler:
    """One voice, at 16 kHz whatever rate it comes at."""

    def __init__(self) -> None:
        self._converter = RateConverter()

    def convert(self, audio: media.Audio) -> bytes:
        return self._converter.convert(audio, RATE_HZ).pcm


class Soundtrack:
    """Both voices laid out in time from the first ring, each in a scratch file of its own."""

    def __init__(self, caller: IO[bytes], centre: IO[bytes]) -> None:
        self._files = (caller, centre)
        self._upsamplers = (Upsampler(), Upsampler())
        self._ends = [0, 0]

    @property
    def length(self) -> int:
        """In samples."""
        return max(self._ends)

    def add(self, entry: Entry) -> None:
        """Entries that are not sound are passed over."""
        frame = entry.frame
        side, audio = (CENTRE, frame.audio) if isinstance(frame, media.Reply) else (CALLER, frame)
        if isinstance(audio, media.Audio):
            pcm = self._upsamplers[side].convert(audio)
            start = round(entry.at_s * RATE_HZ) - len(pcm) // 2
            if start - self._ends[side] < GAP_S * RATE_HZ:
                start = self._ends[side]
            self._files[side].seek(2 * start)
            self._files[side].write(pcm)
            self._ends[side] = start + len(pcm) // 2

    def stereo(self, start: int, count: int) -> np.typing.NDArray[np.int16]:
        """A row for each sample; silence where there is none."""
        rows = np.zeros((count, 2), "<i2")
        for side, file in enumerate(self._files):
            file.seek(2 * start)
            samples = np.frombuffer(file.read(2 * count), "<i2")
            rows[: len(samples), side] = samples
        return rows

    def mono(self, start: int, count: int) -> bytes:
        both = self.stereo(start, count).sum(axis=1, dtype=np.int32)
        return bytes(both.clip(-32768, 32767).astype("<i2").tobytes())
