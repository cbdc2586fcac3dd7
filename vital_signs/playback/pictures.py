"""The estimators that need whole frames, set up for recordings."""

from dataclasses import replace
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from vital_signs.face import blinks, skin
from vital_signs.face.reader import FaceReader
from vital_signs.files.source import Block, FileError
from vital_signs.image import blur
from vital_signs.playback.instruments import Design, Feed, Instrument
from vital_signs.playback.windows import MAX_DURATION_S
from vital_signs.reading import Reading
from vital_signs.reasons import Cause

MAX_STILL_PIXELS = 64_000_000
_WHOLE = 4 * MAX_DURATION_S


def face_pulse() -> Design:
    def make(span_s: float) -> Instrument:
        face = FaceReader(pulse_window_s=span_s)
        return Instrument([_to(face)], lambda now_s: _working(face).read(now_s)[0])

    return Design(make, skin.WINDOW_S, 6, skin.MIN_WINDOW_S)


def blinking() -> Design:
    def make(span_s: float) -> Instrument:
        face = FaceReader(blinks_window_s=span_s)

        def read(now_s: float) -> Reading:
            reading = _working(face).blinks.over(now_s)
            too_few = reading.cause is Cause.GATHERING_BLINKS
            return replace(reading, reason="a rate needs two blinks") if too_few else reading

        return Instrument([_to(face)], read)

    return Design(make, _WHOLE, 0, 0)


def blurring() -> Design:
    """Of a video, the last frame of each window is judged."""

    def make(span_s: float) -> Instrument:
        frame: av.VideoFrame | None = None

        def keep(block: Block) -> None:
            nonlocal frame
            frame = _frame_of(block)

        def read(now_s: float) -> Reading:
            if frame is None:
                return blur.BLUR.refused(blinks.NO_FRAMES)
            grey = np.rot90(frame.to_ndarray(format="gray"), round(frame.rotation / 90))
            return blur.read(grey.astype(np.float32))

        return Instrument([keep], read)

    return Design(make, 2, 0, 0)


def still(path: Path) -> blur.Grey | None:
    """The right way up, with levels from 0 to 255. None if the file is no still picture."""
    try:
        with Image.open(path, formats=("JPEG", "PNG", "TIFF", "BMP", "WEBP", "PPM")) as image:
            if image.width * image.height > MAX_STILL_PIXELS:
                raise Image.DecompressionBombError
            upright = ImageOps.exif_transpose(image)
            if upright.mode.startswith(("I", "F")):  # More than 8 bits.
                levels = np.nan_to_num(np.asarray(upright, np.float32), posinf=0, neginf=0)
                return levels * np.float32(255 / (np.abs(levels).max() or 1))
            return np.asarray(upright.convert("L"), np.float32)
    except (UnidentifiedImageError, FileNotFoundError, IsADirectoryError):
        return None
    except Image.DecompressionBombError as error:
        raise FileError(f"it has over {MAX_STILL_PIXELS // 10**6} megapixels") from error
    except (OSError, ValueError, SyntaxError) as error:
        raise FileError(f"the picture cannot be read: {error}") from error


def _to(face: FaceReader) -> Feed:
    return lambda block: face.add_frame(float(block.times_s[0]), _frame_of(block))


def _frame_of(block: Block) -> av.VideoFrame:
    assert block.colour is not None
    assert block.colour.frame is not None
    return block.colour.frame


def _working(face: FaceReader) -> FaceReader:
    if face.fault is not None:
        raise FileError(face.fault)
    return face
