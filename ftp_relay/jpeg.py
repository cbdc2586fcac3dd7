"""Deciding whether bytes are one whole JPEG."""

import io

from PIL import JpegImagePlugin

MAGIC = b"\xff\xd8\xff"
MAX_PIXELS = 50_000_000

_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"


class NotJpeg(ValueError):
    pass


def dimensions(data: bytes) -> tuple[int, int]:
    """Decode the picture to its end, and return its width and height."""
    if not data.startswith(MAGIC):
        raise NotJpeg("not a JPEG")
    try:
        with JpegImagePlugin.JpegImageFile(io.BytesIO(data)) as picture:
            width, height = picture.size
            if width * height > MAX_PIXELS:
                raise NotJpeg(f"a picture may have {MAX_PIXELS // 10**6} megapixels at most")
            picture.draft(None, (1, 1))  # Reads every block, at an eighth of the size.
            picture.load()
    except NotJpeg:
        raise
    except Exception as error:  # Pillow's parsers raise many kinds.
        raise NotJpeg(f"the JPEG is damaged or cut short ({error})") from error
    if _END_OF_IMAGE not in data[data.find(_START_OF_SCAN) :]:
        raise NotJpeg("the JPEG is cut short")
    return width, height
