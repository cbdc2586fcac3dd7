"""Simulated footage in which a garbled frame can be told from one that is only coarse."""

import functools

import av
import numpy as np

from control_protocol import media
from tests.support.browser import write_y4m

_FRAMES, _SWAY_PX = 60, 36
_SMALL, _CELL = (80, 60), 10
_GARBLED = 20  # Levels of grey, as the mean over one cell of the small picture.


@functools.cache
def frames():
    """A textured room that sways as if held in a hand, with four lamps that flicker."""
    dice = np.random.default_rng(0)
    blobs = av.VideoFrame.from_ndarray(dice.integers(0, 256, (16, 24, 3), np.uint8), "rgb24")
    room = blobs.reformat(640 + 2 * _SWAY_PX, 480, interpolation="BICUBIC").to_ndarray()
    room = (room + dice.normal(0, 4, (*room.shape[:2], 1))).clip(0, 255).astype(np.uint8)
    filmed = []
    for number in range(_FRAMES):
        left = round(_SWAY_PX * (1 + np.sin(2 * np.pi * number / _FRAMES)))
        filmed.append(frame := room[:, left : left + 640].copy())
        for lamp in range(4):
            phase = 2 * np.pi * (number * (lamp + 2) / _FRAMES + lamp / 4)
            frame[:80, 160 * lamp : 160 * lamp + 80] = 128 + 90 * np.sin(phase)
    return filmed


def film(folder):
    """For the agent and Chromium alike."""
    return write_y4m(folder / "scene.y4m", frames())


def _small(frame):
    return frame.reformat(*_SMALL, "rgb24", interpolation="AREA").to_ndarray().mean(axis=2)


@functools.cache
def _originals():
    return np.array([_small(av.VideoFrame.from_ndarray(f, "rgb24")) for f in frames()])


def decode(received):
    """Of each `media.Video`: its width, and whether it is unlike every frame that was filmed."""
    decoder, seen = media.open_decoder("VP8"), []
    for frame in received:
        try:
            pictures = decoder.decode(av.Packet(frame.data))
        except av.FFmpegError:
            pictures, seen = [], [*seen, (0, True)]
        for picture in pictures:
            errors = (_originals() - _small(picture)).reshape(_FRAMES, -1, _CELL, 8, _CELL)
            worst_cells = np.abs(errors).mean(axis=(2, 4)).max(axis=(1, 2))
            seen.append((picture.width, worst_cells.min() > _GARBLED))
    return seen
