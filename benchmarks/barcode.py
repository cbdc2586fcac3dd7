"""A camera whose frames carry the time at which they were taken, and the reader for it."""

import itertools
import time

import av
import numpy as np

from caller_agent.hardware.camera import FRAME_S, paced

BITS, CELL = 32, 20  # One row of cells across 640 pixels.
TICK_S = 1e-4


def scenery(width, height):
    """Simulated, but with texture everywhere, so that the codecs have real work to do."""
    noise = np.random.default_rng(0)
    coarse = noise.integers(0, 256, (height // 32, width // 32, 3), np.uint8)
    frame = av.VideoFrame.from_ndarray(coarse, "rgb24").reformat(
        width, height, interpolation="BICUBIC"
    )
    grain = noise.normal(0, 4, (height, width, 1))
    return (frame.to_ndarray() + grain).clip(0, 255).astype(np.uint8)


class Scene:
    """640×480, panning by two pixels a frame."""

    def __init__(self):
        self._planes = av.VideoFrame.from_ndarray(scenery(640, 480), "rgb24").to_ndarray(
            format="yuv420p"
        )

    def take(self, number):
        planes = np.roll(self._planes, 2 * number, axis=1)
        planes[480:] = self._planes[480:]
        stamp = round(time.monotonic() / TICK_S) % 2**BITS
        planes[:CELL] = np.repeat([235 if stamp >> bit & 1 else 16 for bit in range(BITS)], CELL)
        return av.VideoFrame.from_ndarray(planes, "yuv420p")


def age_s(brightness_at):
    """`brightness_at(x, y)` reads the frame. The monotonic clock is the same in every process."""
    now = round(time.monotonic() / TICK_S)
    cells = (brightness_at(bit * CELL + CELL // 2, CELL // 2) > 128 for bit in range(BITS))
    return (now - sum(int(lit) << bit for bit, lit in enumerate(cells))) % 2**BITS * TICK_S


class Camera:
    warm_up_s, hardware = 0, ()

    def __init__(self):
        self._scene = Scene()

    def shots(self):
        for number, tick in enumerate(paced((None, n * FRAME_S) for n in itertools.count())):
            yield tick._replace(frame=self._scene.take(number))


if __name__ == "__main__":  # `firstminute`, with this camera and a sound card plugged in.
    from benchmarks import sound_card
    from firstminute import call, cli

    sound_card.plug_in()
    call.open_camera = lambda name: Camera()
    raise SystemExit(cli.main())
