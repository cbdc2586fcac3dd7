"""What the picture controls do to the pixels, as one FFmpeg filter graph."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import av
import av.filter
from av.video.reformatter import VideoReformatter

from control_protocol.controls import zoom_factor
from vital_signs.image import scene

VIDEO_BOX = (640, 480)
JPEG_QUALITY = 88
GAMMA = 2.2
BRIGHTNESS_STEP = 20  # Of the 219 luma levels.


@dataclass(frozen=True)
class Look:
    """The controls of the same names."""

    zoom: float = 1
    rotation: float = 0
    exposure: float = 0
    brightness: float = 5
    contrast: float = 5
    saturation: float = 5
    sharpness: float = 0


class Renderer:
    """Keeps its graph for as long as the look and the camera's format stay the same."""

    def __init__(self, megapixels: float | None = None) -> None:
        """Without `megapixels`, frames are fitted to the video size and never enlarged."""
        self._megapixels = megapixels
        self._built_for: object = None

    def render(self, frame: av.VideoFrame, look: Look) -> av.VideoFrame:
        shape = (look, frame.width, frame.height, frame.format.name, frame.rotation)
        if shape != self._built_for:
            self._graph, self._built_for = self._build(frame, look), shape
        self._graph.vpush(frame)
        return self._graph.vpull()

    def _build(self, frame: av.VideoFrame, look: Look) -> av.filter.Graph:
        graph = av.filter.Graph()
        graph.threads = 1  # Starting a thread pool would cost more than it saves.
        source = graph.add(
            "buffer",
            video_size=f"{frame.width}x{frame.height}",
            pix_fmt=frame.format.name,
            time_base=str(frame.time_base or Fraction(1, 90000)),
            colorspace=str(int(frame.colorspace)),
            range=str(int(frame.color_range)),
        )
        steps = [graph.add(name, options) for name, options in self._steps(frame, look)]
        graph.link_nodes(source, *steps, graph.add("buffersink")).configure()
        return graph

    def _steps(self, frame: av.VideoFrame, look: Look) -> Iterator[tuple[str, str]]:
        if look.zoom != 1:
            factor = zoom_factor(look.zoom)
            yield "crop", f"iw/{factor}:ih/{factor}"
        width, height = self._size(frame.width, frame.height)
        yield "scale", f"{width}:{height}:flags=bilinear:out_range=tv:out_color_matrix=bt601"
        yield "format", "yuv420p"
        yield from _turn(look.rotation - frame.rotation)  # A phone's file says how it was held.
        if (look.exposure, look.brightness, look.contrast, look.saturation) != (0, 5, 5, 5):
            yield "lutyuv", _levels(look)
        if look.sharpness:
            yield "unsharp", f"5:5:{look.sharpness / 20}"

    def _size(self, width: int, height: int) -> tuple[int, int]:
        if self._megapixels is None:
            scale = min(1, VIDEO_BOX[0] / max(width, height), VIDEO_BOX[1] / min(width, height))
        else:
            scale = math.sqrt(self._megapixels * 1e6 / (width * height))
        return max(2, 2 * round(width * scale / 2)), max(2, 2 * round(height * scale / 2))


def _turn(clockwise_degrees: float) -> Iterator[tuple[str, str]]:
    """Quarter turns lose nothing; only what is left over clips the corners."""
    quarters = round(clockwise_degrees / 90)
    if quarters % 4 == 2:
        yield from (("hflip", ""), ("vflip", ""))
    elif quarters % 2:
        yield "transpose", "clock" if quarters % 4 == 1 else "cclock"
    if rest := clockwise_degrees - 90 * quarters:
        yield "rotate", f"{math.radians(rest):.6f}"


def _levels(look: Look) -> str:
    gain = 2 ** (look.exposure / GAMMA)  # A stop doubles the light, and pixels are gamma-coded.
    contrast = 2 ** ((look.contrast - 5) / 4)
    lift = (look.brightness - 5) * BRIGHTNESS_STEP
    luma = f"'clip(((val-16)*{gain}-110)*{contrast}+126+({lift}),16,235)'"
    chroma = f"'clip((val-128)*{gain * contrast * look.saturation / 5}+128,16,240)'"
    return f"y={luma}:u={chroma}:v={chroma}"


def sharpest(frames: Sequence[av.VideoFrame], look: Look, megapixels: float) -> bytes:
    """A still of the sharpest of them; of equals, the newest."""

    def sharpness(frame: av.VideoFrame) -> float:
        step = max(1, frame.width // VIDEO_BOX[0])
        grey = shrink.reformat(
            frame, frame.width // step, frame.height // step, "gray", interpolation="POINT"
        )
        return round(scene.sharpness(grey.to_ndarray().astype("float32")) or 0, 2)

    shrink = VideoReformatter()
    return still(max(reversed(frames), key=sharpness), look, megapixels)


def still(frame: av.VideoFrame, look: Look, megapixels: float) -> bytes:
    jpeg = io.BytesIO()
    rendered = Renderer(megapixels).render(frame, look)
    rendered.to_image().save(jpeg, "JPEG", quality=JPEG_QUALITY)  # type: ignore[no-untyped-call]
    return jpeg.getvalue()
