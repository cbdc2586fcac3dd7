"""Video and sound, in any format that FFmpeg reads."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from vital_signs.files.source import Block, Blocks, FileError, Progress, Sensor
from vital_signs.ppg.finger import Colour

SAMPLE_SIZE = (160, 120)
MAX_PIXELS = 8192 * 4320
SOUND_BLOCK_S = 1.0
MIN_SOUND_RATE_HZ = 500


class FrameColours:
    """The colour of each frame. Which way up the phone was held makes no difference to it."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def of(self, frame: av.VideoFrame) -> Colour:
        small = self._reformatter.reformat(frame, *SAMPLE_SIZE, "rgb24", interpolation="POINT")
        colour = Colour.of(small.to_ndarray().astype("uint8", copy=False))
        return replace(colour, keyframe=frame.key_frame)


def sensors(path: Path) -> set[Sensor]:
    with _opened(path) as container:
        found = {Sensor.SOUND} if container.streams.audio else set()
        return found | ({Sensor.FINGER, Sensor.PICTURE} if _picture(container) else set())


def video_blocks(path: Path, progress: Progress) -> Blocks:
    """Each frame at its own time, so that a variable frame rate does not bend the pulse."""
    with _opened(path) as container:
        stream, colours, last_s = _picture(container), FrameColours(), None
        assert stream is not None
        stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
        step_s = 1 / float(stream.guessed_rate or 30)
        for frame, time_s in _frames(container, stream, progress):
            assert isinstance(frame, av.VideoFrame)
            if time_s is None:  # A bare H.264 stream has a rate, but no times.
                time_s = 0 if last_s is None else last_s + step_s
            if last_s is None or time_s > last_s:
                colour, last_s = colours.of(frame), time_s
                yield Block(
                    np.array([time_s]), np.array([colour.mean]), replace(colour, frame=frame)
                )


def sound_blocks(path: Path, progress: Progress) -> Blocks:
    """The channel that is loudest at first; mixing two microphones can cancel a heart sound."""
    with _opened(path) as container:
        to_floats = av.AudioResampler("dblp")
        pieces: list[np.typing.NDArray[np.generic]] = []
        start_s, held, rate_hz, channel = 0.0, 0, 0, None

        def block() -> Block:
            nonlocal channel
            sound = np.concatenate(pieces, axis=1, dtype=float)
            if channel is None and sound.any():
                channel = int(np.nan_to_num(sound).std(axis=1).argmax())
            return Block(start_s + np.arange(held) / rate_hz, sound[channel or 0, :, None])

        for frame, time_s in _frames(container, container.streams.audio[0], progress):
            assert isinstance(frame, av.AudioFrame)
            if not rate_hz:
                start_s, rate_hz = time_s or 0, frame.sample_rate
            if rate_hz < MIN_SOUND_RATE_HZ:
                raise FileError(f"its sound has {rate_hz} samples a second; it needs 500 or more")
            skipped = time_s is not None and time_s - start_s - held / rate_hz > 0.03
            if held >= SOUND_BLOCK_S * rate_hz or (skipped and held):
                yield block()
                start_s = time_s if skipped and time_s else start_s + held / rate_hz
                pieces, held = [], 0
            pieces += (piece.to_ndarray() for piece in to_floats.resample(frame))
            held = sum(piece.shape[1] for piece in pieces)
        if held:
            yield block()


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[av.container.InputContainer]:
    try:
        # A playlist in disguise must not make us fetch anything.
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{path}", options=options, metadata_errors="replace") as container:
            yield container
    except av.InvalidDataError as error:
        raise FileError("it is damaged, or is no video, sound or table that we know") from error
    except (av.FFmpegError, ValueError) as error:
        raise FileError(f"it cannot be decoded: {getattr(error, 'strerror', error)}") from error


def _picture(container: av.container.InputContainer) -> av.VideoStream | None:
    moving = (s for s in container.streams.video if not s.disposition & s.disposition.attached_pic)
    return next(moving, None)


def _frames(
    container: av.container.InputContainer,
    stream: av.VideoStream | av.AudioStream,
    progress: Progress,
) -> Iterator[tuple[object, float | None]]:
    """Times are from the start of the file, so that its sound and picture stay in step.

    A damaged packet is passed over, as players do, unless there is nothing else.
    """
    origin_s, damage, decoded = (container.start_time or 0) / av.time_base, None, False
    for packet in container.demux(stream):
        progress.share = max(progress.share, (packet.pos or 0) / (container.size or 1))
        try:
            frames = packet.decode()
        except av.InvalidDataError as error:
            frames, damage = [], error
        for frame in frames:
            assert isinstance(frame, av.VideoFrame | av.AudioFrame)
            decoded = True
            yield frame, None if frame.time is None else frame.time - origin_s
    if damage and not decoded:
        raise damage
