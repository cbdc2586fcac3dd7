"""A location's shape on the globe: the circle around it (RFC 7459 §5), and its outline."""

import math
from collections.abc import Sequence

EARTH_RADIUS_M = 6_371_009
OUTLINE_STEPS = 72

Point = tuple[float, float]  # Latitude and longitude, in degrees.


def distance_m(a: Point, b: Point) -> float:
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + across
    return 2 * EARTH_RADIUS_M * math.asin(min(1, math.sqrt(haversine)))


def travel(start: Point, bearing_deg: float, length_m: float) -> Point:
    lat, bearing, arc = math.radians(start[0]), math.radians(bearing_deg), length_m / EARTH_RADIUS_M
    sine = math.sin(lat) * math.cos(arc) + math.cos(lat) * math.sin(arc) * math.cos(bearing)
    east = math.sin(bearing) * math.sin(arc) * math.cos(lat)
    turn = math.atan2(east, math.cos(arc) - math.sin(lat) * sine)
    return math.degrees(math.asin(max(-1, min(1, sine)))), _wrap(start[1] + math.degrees(turn))


def around_polygon(corners: Sequence[Point]) -> tuple[Point, float]:
    """The centroid, and the distance to the furthest corner."""
    lat, lon = corners[0]
    flat = [(_wrap(corner[1] - lon), corner[0] - lat) for corner in corners]
    area = x = y = 0.0
    for (x0, y0), (x1, y1) in zip(flat, [*flat[1:], flat[0]], strict=True):
        cross = x0 * y1 - x1 * y0
        area, x, y = area + cross, x + (x0 + x1) * cross, y + (y0 + y1) * cross
    xs, ys = zip(*flat, strict=True)
    x, y = (x / (3 * area), y / (3 * area)) if area else (math.inf, math.inf)
    if not (min(xs) <= x <= max(xs) and min(ys) <= y <= max(ys)):  # A line, or it crosses itself.
        x, y = sum(xs) / len(xs), sum(ys) / len(ys)
    centre = (lat + y, _wrap(lon + x))
    return centre, max(distance_m(centre, corner) for corner in corners)


def around_arc_band(
    origin: Point, inner_m: float, outer_m: float, start_deg: float, opening_deg: float
) -> tuple[Point, float]:
    """The band's centroid, which is far from its origin, and the distance to its furthest end."""
    half = math.radians(opening_deg) / 2
    spread = (outer_m**2 + outer_m * inner_m + inner_m**2) / (outer_m + inner_m)
    offset_m = 2 / 3 * spread * (math.sin(half) / half if half else 1)
    ends = (r**2 + offset_m**2 - 2 * r * offset_m * math.cos(half) for r in (inner_m, outer_m))
    return travel(origin, start_deg + opening_deg / 2, offset_m), math.sqrt(max(0, *ends))


def ellipse(centre: Point, major_m: float, minor_m: float, orientation_deg: float) -> list[Point]:
    turns = (math.tau * step / OUTLINE_STEPS for step in range(OUTLINE_STEPS))
    offsets = ((major_m * math.cos(turn), minor_m * math.sin(turn)) for turn in turns)
    return [
        travel(centre, orientation_deg + math.degrees(math.atan2(y, x)), math.hypot(x, y))
        for x, y in offsets
    ]


def arc(origin: Point, radius_m: float, start_deg: float, opening_deg: float) -> list[Point]:
    bearings = (start_deg + opening_deg * n / OUTLINE_STEPS for n in range(OUTLINE_STEPS + 1))
    return [travel(origin, bearing, radius_m) for bearing in bearings]


def _wrap(lon: float) -> float:
    return (lon + 180) % 360 - 180
