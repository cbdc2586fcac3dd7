"""A recording as files that ordinary players open. The video is repacked, never encoded again."""

import contextlib
import shutil
import tempfile
import wave
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import av
import numpy as np

from control_protocol import media, recording
from control_protocol.recording import RATE_HZ, Entry, Soundtrack
from sip_control.export.contents import Contents

MAX_WAV_SAMPLES = 12 * 3600 * RATE_HZ  # A WAV file cannot pass 4 GiB.
LAST_FRAME_MS = 33

#: For each video codec, the file's suffix and the codec of its sound.
_CONTAINERS = {"VP8": (".webm", "libopus"), "H264": (".mp4", "aac"), "H263": (".mov", "aac")}
_MILLISECOND = Fraction(1, 1000)


class Piece(NamedTuple):
    path: Path
    start_s: float


def write(contents: Contents, folder: Path) -> list[Piece]:
    """The sound, and each stretch of video. If one will not pack, the recording itself too."""
    if contents.recording is None or not contents.recording.exists():
        return []
    with (
        contents.recording.open("rb") as file,
        tempfile.TemporaryFile(dir=folder) as caller,
        tempfile.TemporaryFile(dir=folder) as centre,
    ):
        sound = Soundtrack(caller, centre)
        try:
            starts = list(_survey(recording.read(file), sound))
        except ValueError as error:
            contents.problems.append(str(error))
            return []
        pieces = list(_write_sound(sound, folder))
        for number, first in enumerate(starts, 1):
            with contextlib.suppress(_NoPicture, ValueError, av.FFmpegError):
                pieces.append(_write_video(file, first, sound, folder / f"video-{number}"))
    if sum(piece.path.stem.startswith("video") for piece in pieces) < len(starts):
        pieces.append(Piece(shutil.copyfile(contents.recording, folder / "recording.rec"), 0))
    return pieces


class _NoPicture(Exception):
    """Nothing in this stretch can be decoded, so no player could show it."""


def _survey(entries: Iterator[Entry], sound: Soundtrack) -> Iterator[Entry]:
    """Lays the sound out, and gives the keyframe that starts each stretch of video."""
    codec = None
    for entry in entries:
        sound.add(entry)
        if isinstance(frame := entry.frame, media.VideoOff):
            codec = None
        elif isinstance(frame, media.Video) and frame.codec != codec:
            codec = frame.codec if frame.keyframe else None
            if frame.keyframe:
                yield entry


def _stretch(file: IO[bytes], first: Entry) -> Iterator[tuple[float, media.Video]]:
    assert isinstance(first.frame, media.Video)
    for at_s, frame, _ in recording.read_from(file, first.offset):
        if isinstance(frame, media.Video) and frame.codec == first.frame.codec:
            yield at_s, frame
        elif isinstance(frame, media.Video | media.VideoOff):
            return


def _write_sound(sound: Soundtrack, folder: Path) -> Iterator[Piece]:
    for part, first in enumerate(range(0, sound.length, MAX_WAV_SAMPLES), 1):
        path = folder / ("audio.wav" if part == 1 else f"audio-{part}.wav")
        last = min(first + MAX_WAV_SAMPLES, sound.length)
        with wave.open(str(path), "wb") as wav:
            wav.setparams((2, 2, RATE_HZ, last - first, "NONE", ""))
            for start in range(first, last, RATE_HZ):
                wav.writeframesraw(sound.stereo(start, min(RATE_HZ, last - start)).tobytes())
        yield Piece(path, first / RATE_HZ)


def _first_picture(file: IO[bytes], first: Entry) -> tuple[float, av.VideoFrame]:
    for at_s, frame in _stretch(file, first):
        if frame.keyframe:
            decoder = media.open_decoder(frame.codec)
            with contextlib.suppress(av.FFmpegError, IndexError):
                return at_s, [*decoder.decode(av.Packet(frame.data)), *decoder.decode(None)][0]
    raise _NoPicture


def _write_video(file: IO[bytes], first: Entry, sound: Soundtrack, stem: Path) -> Piece:
    """With both voices. Each frame is timed by its arrival, as the call-taker saw it."""
    assert isinstance(first.frame, media.Video)
    (suffix, sound_codec), (start_s, picture) = (
        _CONTAINERS[first.frame.codec],
        _first_picture(file, first),
    )
    piece = Piece(stem.with_suffix(suffix), start_s)
    with av.open(str(piece.path), "w") as container:
        size = {"width": picture.width, "height": picture.height}
        video = container.add_mux_stream(first.frame.codec.lower(), time_base=_MILLISECOND, **size)
        audio = container.add_stream(sound_codec, RATE_HZ, layout="mono")
        assert isinstance(audio, av.AudioStream)
        shown_ms, heard = -1, 0
        for at_s, frame in _stretch(file, first):
            if at_s < start_s or (shown_ms < 0 and not frame.keyframe):
                continue
            shown_ms = max(shown_ms + 1, round(1000 * (at_s - start_s)))
            while (due := min(RATE_HZ, shown_ms * RATE_HZ // 1000 - heard)) > 0:
                pcm = sound.mono(round(start_s * RATE_HZ) + heard, due)
                container.mux(audio.encode(_sound_frame(pcm, heard)))
                heard += due
            packet = av.Packet(frame.data)
            packet.stream, packet.time_base, packet.is_keyframe = (
                video,
                _MILLISECOND,
                frame.keyframe,
            )
            packet.pts = packet.dts = shown_ms
            packet.duration = LAST_FRAME_MS  # The others last until the next.
            container.mux(packet)
        container.mux(audio.encode(None))
    return piece


def _sound_frame(pcm: bytes, first_sample: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(np.frombuffer(pcm, "<i2")[None], "s16", "mono")
    frame.sample_rate, frame.time_base, frame.pts = RATE_HZ, Fraction(1, RATE_HZ), first_sample
    return frame
