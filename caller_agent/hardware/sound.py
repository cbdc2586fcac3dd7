"""Microphones and speakers, each with a device or a file behind it.

All sound here is mono, signed 16-bit PCM at 16 kHz. Neither end ever blocks.
"""

import contextlib
import threading
import time
import wave
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import av

RATE_HZ = 16000
FRAME_S = 0.02
FRAME_BYTES = 2 * round(RATE_HZ * FRAME_S)

CUSHION_FRAMES = 3
MICROPHONE_CUSHION_FRAMES = 2  # Both of its clocks are on this machine, so they jitter less.
MAX_DELAY_FRAMES = 12
TRIM_EVERY_FRAMES = 50
MAX_LAG_S = 0.3


class SoundError(Exception):
    pass


class Microphone(Protocol):
    """One that knows when its last frame began, by time.monotonic(), says so in `heard_at_s`."""

    def read(self) -> bytes:
        """The next 20 ms; silence if there is none yet."""

    def close(self) -> None: ...


class Speaker(Protocol):
    def write(self, pcm: bytes) -> None: ...

    def close(self) -> None: ...


class Silence:
    """Stands in for a microphone or a speaker that is not there."""

    def read(self) -> bytes:
        return bytes(FRAME_BYTES)

    def write(self, pcm: bytes) -> None:
        pass

    def close(self) -> None:
        pass


class Cushion:
    """Between two clocks: a little slack against jitter, and never more than a little delay."""

    def __init__(self, frames: int = CUSHION_FRAMES) -> None:
        self._slack_bytes = frames * FRAME_BYTES
        self._levels: list[int] = []
        self._pcm = bytearray()
        self._filling = True
        self._lock = threading.Lock()

    @property
    def held_s(self) -> float:
        return len(self._pcm) / FRAME_BYTES * FRAME_S

    def put(self, pcm: bytes) -> None:
        with self._lock:
            self._pcm += pcm
            if len(self._pcm) > MAX_DELAY_FRAMES * FRAME_BYTES:
                del self._pcm[: -2 * CUSHION_FRAMES * FRAME_BYTES]

    def take(self, size: int) -> bytes:
        with self._lock:
            if self._filling and len(self._pcm) < self._slack_bytes:
                return bytes(size)
            self._trim()
            pcm = bytes(self._pcm[:size])
            del self._pcm[:size]
            self._filling = len(pcm) < size
            return pcm.ljust(size, b"\0")

    def _trim(self) -> None:
        """Slack that a whole second had no need of is only delay."""
        self._levels.append(len(self._pcm))
        if len(self._levels) == TRIM_EVERY_FRAMES:
            spare = min(self._levels) - self._slack_bytes
            del self._pcm[: max(0, spare) // FRAME_BYTES * FRAME_BYTES]
            self._levels.clear()


class FileMicrophone:
    """Loops any recording that FFmpeg reads."""

    def __init__(self, path: Path) -> None:
        self.heard_at_s: float | None = None
        self._restart_at_s: float | None = None
        self._path = path
        self._pieces = self._decode()
        try:
            self._pcm = next(self._pieces)
        except (av.FFmpegError, IndexError, StopIteration) as error:
            cause = getattr(error, "strerror", None) or "it has no sound in it"
            raise SoundError(f"cannot use {path} as the microphone: {cause}") from error

    def _decode(self) -> Iterator[bytes]:
        resampler = av.AudioResampler("s16", "mono", RATE_HZ)
        with av.open(f"file:{self._path}") as container:
            for frame in container.decode(container.streams.audio[0]):
                yield from (piece.to_ndarray().tobytes() for piece in resampler.resample(frame))
        yield from (piece.to_ndarray().tobytes() for piece in resampler.resample(None))

    def restart(self, at_s: float) -> None:
        """Play from the top as of that moment, in step with a video that began then."""
        self._restart_at_s = at_s

    def read(self) -> bytes:
        if (at_s := self._restart_at_s) is not None:
            self._restart_at_s, self.heard_at_s, self._pcm = None, at_s - FRAME_S, self._rewind()
        frame = self._next_frame()
        while self.heard_at_s is not None and self.heard_at_s < time.monotonic() - MAX_LAG_S:
            frame = self._next_frame()
        return frame

    def _next_frame(self) -> bytes:
        if self.heard_at_s is not None:
            self.heard_at_s += FRAME_S
        while len(self._pcm) < FRAME_BYTES:
            self._pcm += self._next_piece() or self._rewind() or bytes(FRAME_BYTES)
        frame, self._pcm = self._pcm[:FRAME_BYTES], self._pcm[FRAME_BYTES:]
        return frame

    def _next_piece(self) -> bytes:
        with contextlib.suppress(av.FFmpegError, IndexError, ValueError):  # A damaged tail.
            return next(self._pieces, b"")
        return b""

    def _rewind(self) -> bytes:
        self._pieces = self._decode()
        return self._next_piece()

    def close(self) -> None:
        self._pieces = iter(())


class FileSpeaker:
    """Writes a WAV, which is playable at every moment."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = path.open("wb", buffering=0)
        except OSError as error:
            raise SoundError(
                f"cannot write the speaker's sound to {path}: {error.strerror}"
            ) from error
        self._wav = wave.Wave_write(self._file)
        self._wav.setparams((1, 2, RATE_HZ, 0, "NONE", ""))
        self._wav.writeframes(b"")

    def write(self, pcm: bytes) -> None:
        with contextlib.suppress(OSError):  # A full disk must not take the call with it.
            self._wav.writeframes(pcm)

    def close(self) -> None:
        with contextlib.suppress(OSError), self._file:
            self._wav.close()


class DeviceMicrophone:
    def __init__(self, name: str | None) -> None:
        self.heard_at_s: float | None = None
        self._newest_s = 0.0
        self._cushion = Cushion(MICROPHONE_CUSHION_FRAMES)
        self._stream = _open_stream("microphone", name, self._hear)

    def _hear(self, buffer: Any, *_: object) -> None:
        self._cushion.put(bytes(buffer))
        self._newest_s = time.monotonic()

    def read(self) -> bytes:
        frame = self._cushion.take(FRAME_BYTES)
        self.heard_at_s = self._newest_s - self._stream.latency - self._cushion.held_s - FRAME_S
        return frame

    def close(self) -> None:
        self._stream.close()


class DeviceSpeaker:
    def __init__(self, name: str | None) -> None:
        self._cushion = Cushion()
        self._stream = _open_stream("speaker", name, self._play)
        #: From `write` until it is heard.
        self.delay_s: float = CUSHION_FRAMES * FRAME_S + self._stream.latency

    def _play(self, buffer: Any, *_: object) -> None:
        buffer[:] = self._cushion.take(len(buffer))

    def write(self, pcm: bytes) -> None:
        self._cushion.put(pcm)

    def close(self) -> None:
        self._stream.close()


def _open_stream(kind: str, name: str | None, callback: Callable[..., None]) -> Any:
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        cause = "install firstminute[all] and PortAudio (libportaudio2)"
        raise SoundError(f"no {kind}: {cause}") from error
    stream_type = (
        sounddevice.RawInputStream if kind == "microphone" else sounddevice.RawOutputStream
    )
    try:
        stream = stream_type(
            samplerate=RATE_HZ,
            blocksize=FRAME_BYTES // 2,
            device=int(name) if name and name.isdecimal() else name,
            channels=1,
            dtype="int16",
            callback=callback,
        )
        stream.start()
    except (sounddevice.PortAudioError, ValueError) as error:
        if name is None:
            raise SoundError(f"no {kind} was found") from error
        raise SoundError(f"cannot use {name} as the {kind}: no such file, and {error}") from error
    return stream


def open_microphone(name: str | None, warn: Callable[[str], None]) -> Microphone | None:
    """A file, a device's name or number, "none", or None for the default device."""
    try:
        if name == "none":
            return None
        return (
            FileMicrophone(Path(name)) if name and Path(name).is_file() else DeviceMicrophone(name)
        )
    except SoundError as error:
        warn(str(error))
        return None


def open_speaker(name: str | None, warn: Callable[[str], None]) -> Speaker | None:
    """A .wav file to write, a device's name or number, "none", or None for the default device."""
    try:
        if name == "none":
            return None
        is_file = name is not None and name.lower().endswith(".wav")
        return FileSpeaker(Path(name)) if name and is_file else DeviceSpeaker(name)
    except SoundError as error:
        warn(str(error))
        return None
