"""Where a caller is."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from control_protocol import geometry

# RFC 5139 element names, grouped as an address is read out.
_ADDRESS_LINES = (
    ("NAM",),
    ("HNO", "HNS", "PRD", "RD", "A6", "STS", "POD"),
    ("BLD",),
    ("FLR",),
    ("UNIT",),
    ("ROOM",),
    ("LOC",),
    ("A3",),
    ("A1", "PC"),
    ("country",),
)
_PREFIXES = {"FLR": "floor ", "UNIT": "unit ", "ROOM": "room "}

MAX_CORNERS = 256

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Metres = Annotated[float, Field(ge=0, le=2e7)]


class Shape(BaseModel):
    """An area other than a circle (RFC 5491 §5.2). Angles run clockwise from north."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    kind: Literal["sphere", "ellipse", "ellipsoid", "arc_band", "polygon", "prism"]
    points: Annotated[
        list[tuple[Latitude, Longitude]],
        Field(min_length=1, max_length=MAX_CORNERS, description="The corners, or else the centre"),
    ]
    semi_major_m: Metres | None = None
    semi_minor_m: Metres | None = None
    vertical_m: Metres | None = None
    orientation_deg: float | None = None
    inner_radius_m: Metres | None = None
    outer_radius_m: Metres | None = None
    start_deg: float | None = None
    opening_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    height_m: Metres | None = None


class Location(BaseModel):
    """A point with its uncertainty, a civic address, or both. What is unknown is null.

    With a `shape`, the point and radius are the circle around it.
    """

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    lat: Latitude | None = None
    lon: Longitude | None = None
    radius_m: Annotated[float, Field(ge=0)] | None = None
    civic: dict[str, str] | None = None
    method: str | None = None
    altitude_m: float | None = None
    confidence_percent: Annotated[float, Field(ge=0, le=100)] | None = None
    shape: Shape | None = None

    @model_validator(mode="after")
    def _names_a_place(self) -> Self:
        if (self.lat is None) != (self.lon is None):
            raise ValueError("lat and lon must come together")
        if self.lat is None and not self.civic:
            raise ValueError("a location needs coordinates or a civic address")
        return self

    @property
    def address(self) -> str:
        civic = self.civic or {}
        lines = (
            " ".join(_PREFIXES.get(key, "") + civic[key] for key in keys if key in civic)
            for keys in _ADDRESS_LINES
        )
        return ", ".join(filter(None, lines)) or ", ".join(civic.values())

    @property
    def position(self) -> str:
        """The point and its radius; empty if there is no point."""
        if self.lat is None:
            return ""
        within = "" if self.radius_m is None else f" within {self.radius_m:.0f} m"
        return f"{self.lat:.5f}, {self.lon:.5f}{within}"

    @property
    def coordinates(self) -> str:
        """The position, and what else is known of it."""
        notes = [
            self.shape and self.shape.kind.replace("_", " "),
            self.confidence_percent is not None and f"{self.confidence_percent:g}% confidence",
            self.altitude_m is not None and f"altitude {self.altitude_m:.0f} m",
        ]
        more = ", ".join(note for note in notes if note)
        return f"{self.position} ({more})" if self.position and more else self.position

    @property
    def outline(self) -> list[geometry.Point]:
        """The edge of the area that the caller is in; empty if that is not known."""
        shape = self.shape
        if shape is not None and shape.kind in ("polygon", "prism"):
            return shape.points
        if shape is not None and shape.kind == "arc_band":
            sweep = (shape.start_deg or 0, shape.opening_deg or 0)
            inner = geometry.arc(shape.points[0], shape.inner_radius_m or 0, *sweep)
            return geometry.arc(shape.points[0], shape.outer_radius_m or 0, *sweep) + inner[::-1]
        if shape is not None and shape.semi_major_m and shape.semi_minor_m:
            axes_m = (shape.semi_major_m, shape.semi_minor_m)
            return geometry.ellipse(shape.points[0], *axes_m, shape.orientation_deg or 0)
        if self.lat is None or self.lon is None or not self.radius_m:
            return []
        return geometry.ellipse((self.lat, self.lon), self.radius_m, self.radius_m, 0)

    def __str__(self) -> str:
        return "; ".join(filter(None, (self.address, self.coordinates)))
