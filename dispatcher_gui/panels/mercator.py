"""The part of the world that a map shows, in Web Mercator, where the world is a unit square."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from control_protocol.geometry import EARTH_RADIUS_M, Point

TILE_PIXELS = 256
MIN_ZOOM, MAX_ZOOM = 1, 20
CLOSEST_FIT = 17  # A street or two around an exact position.

_POLE = 85.0511  # Where the square ends.

Tile = tuple[int, int, int]  # Zoom, column, and row from the north.


def project(point: Point) -> tuple[float, float]:
    lat = math.radians(min(max(point[0], -_POLE), _POLE))
    return point[1] / 360 + 0.5, 0.5 - math.asinh(math.tan(lat)) / math.tau


def _nearest(turns: float) -> float:
    """The short way round, so that a shape may lie across the 180th meridian."""
    return (turns + 0.5) % 1 - 0.5


@dataclass(frozen=True)
class View:
    x: float
    y: float
    zoom: int

    @classmethod
    def fitting(cls, points: Sequence[Point], width: float, height: float) -> Self:
        xs, ys = zip(*map(project, points), strict=True)
        east = [_nearest(x - xs[0]) for x in xs]
        need = max((max(east) - min(east)) / width, (max(ys) - min(ys)) / height, 1e-12)
        zoom = min(max(math.floor(-math.log2(need * TILE_PIXELS)), MIN_ZOOM), CLOSEST_FIT)
        return cls(xs[0] + (max(east) + min(east)) / 2, (max(ys) + min(ys)) / 2, zoom)

    @property
    def world_pixels(self) -> int:
        return TILE_PIXELS << self.zoom

    @property
    def metres_per_pixel(self) -> float:
        return math.tau * EARTH_RADIUS_M / math.cosh((0.5 - self.y) * math.tau) / self.world_pixels

    def offset(self, point: Point) -> tuple[float, float]:
        """In pixels from the centre."""
        x, y = project(point)
        return _nearest(x - self.x) * self.world_pixels, (y - self.y) * self.world_pixels

    def moved(self, right: float, down: float) -> Self:
        y = min(max(self.y + down / self.world_pixels, 0), 1)
        return replace(self, x=self.x + right / self.world_pixels, y=y)

    def zoomed(self, steps: int) -> Self:
        return replace(self, zoom=min(max(self.zoom + steps, MIN_ZOOM), MAX_ZOOM))

    def tiles(
        self, zoom: int, width: float, height: float
    ) -> Iterator[tuple[Tile, float, float, float]]:
        """Those of this zoom that are in view, each with its left, top and size from the centre."""
        count = 1 << zoom
        size = self.world_pixels / count

        def span(centre: float, length: float) -> range:
            first, last = (math.floor(centre * count + way * length / 2 / size) for way in (-1, 1))
            return range(first, last + 1)

        for row in (row for row in span(self.y, height) if 0 <= row < count):
            for column in span(self.x, width):
                left, top = (column - self.x * count) * size, (row - self.y * count) * size
                yield (zoom, column % count, row), left, top, size


def round_length_m(at_most_m: float) -> float:
    """1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(at_most_m))
    return max(step * decade for step in (1, 2, 5) if step * decade <= at_most_m * 1.000001)
