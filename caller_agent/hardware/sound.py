"""Microphones and speakers, each with a device or a file behind it.

All sound here is mono, signed 16-bit PCM at 16 kHz. Neither end ever blocks.
"""

import contextlib
import threading
import time
import wave
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import av

from caller_agent.hardware.echo import Canceller
from caller_agent.hardware.playout import Playout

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
    """One that knows when its last frame began, by time.monotonic(), says so in `heard_at_s`.

    One that cancels echo keeps its last frame as it was heard in `untouched`.
    """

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

    def __init__(self, frames: int = CUSHION_FRAMES, frame_bytes: int = FRAME_BYTES) -> None:
        self._frame_bytes, self._slack_bytes = frame_bytes, frames * frame_bytes
        self._levels: list[int] = []
        self._pcm = bytearray()
        self._filling = True
        self._lock = threading.Lock()

    @property
    def held_s(self) -> float:
        return len(self._pcm) / self._frame_bytes * FRAME_S

    def put(self, pcm: bytes) -> None:
        with self._lock:
            self._pcm += pcm
            if len(self._pcm) > MAX_DELAY_FRAMES * self._frame_bytes:
                del self._pcm[: -2 * CUSHION_FRAMES * self._frame_bytes]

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
            del self._pcm[: max(0, spare) // self._frame_bytes * self._frame_bytes]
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
        self.untouched = bytes(FRAME_BYTES)
        self._newest_s = 0.0
        self._canceller: Canceller | None = None
        # Each frame is kept with what the speaker was playing, so that the two slip together.
        self._cushion, self._played = Cushion(MICROPHONE_CUSHION_FRAMES, 2 * FRAME_BYTES), _Played()
        self._stream = _open_stream("microphone", name, self._hear)

    def cancel_echo_of(self, speaker: "DeviceSpeaker") -> str | None:
        """Gives the reason, if it cannot."""
        self._canceller, speaker.on_played = Canceller(), self._played.add
        return self._canceller.problem

    def _hear(self, buffer: Any, *_: object) -> None:
        self._cushion.put(bytes(buffer) + self._played.next())
        self._newest_s = time.monotonic()

    def read(self) -> bytes:
        both = self._cushion.take(2 * FRAME_BYTES)
        self.heard_at_s = self._newest_s - self._stream.latency - self._cushion.held_s - FRAME_S
        self.untouched, played = both[:FRAME_BYTES], both[FRAME_BYTES:]
        return self._canceller.cancel(self.untouched, played) if self._canceller else self.untouched

    def close(self) -> None:
        self._stream.close()


class _Played:
    """The speaker's frames, one for each of the microphone's, and each ahead of its own echo.

    Every slip makes the canceller learn the room again, so it slips only when the clocks drift.
    """

    def __init__(self) -> None:
        self._frames: deque[bytes] = deque(maxlen=2 * TRIM_EVERY_FRAMES)
        self._levels: list[int] = []

    def add(self, pcm: bytes) -> None:
        self._frames.append(pcm)

    def next(self) -> bytes:
        self._levels.append(len(self._frames))
        if len(self._levels) == 2 * TRIM_EVERY_FRAMES:
            for _ in range(min(self._levels) - 2):
                self._frames.popleft()
            self._levels.clear()
        return self._frames.popleft() if self._frames else bytes(FRAME_BYTES)


class DeviceSpeaker:
    def __init__(self, name: str | None) -> None:
        #: Gets each frame as it goes to the sound card, on the card's thread.
        self.on_played: Callable[[bytes], None] = lambda pcm: None
        self._playout = Playout()
        self._stream = _open_stream("speaker", name, self._play)
        self._card_s: float = self._stream.latency + FRAME_S / 2

    @property
    def delay_s(self) -> float:
        """From `write` until it is heard."""
        return self._playout.delay_s + self._card_s

    def _play(self, buffer: Any, *_: object) -> None:
        buffer[:] = pcm = self._playout.take(len(buffer))
        self.on_played(pcm)

    def write(self, pcm: bytes) -> None:
        self._playout.put(pcm)

    def close(self) -> None:
        self._stream.close()


def cancel_echo(
    microphone: Microphone | None, speaker: Speaker | None, warn: Callable[[str], None]
) -> None:
    """Only between devices: a file or a simulation hears no speaker, and is left as it is."""
    if not (isinstance(microphone, DeviceMicrophone) and isinstance(speaker, DeviceSpeaker)):
        return
    if problem := microphone.cancel_echo_of(speaker):
        warn(problem)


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
