"""Where a caller is."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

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


class Location(BaseModel):
    """A point with its uncertainty, a civic address, or both. What is unknown is null."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    lat: Annotated[float, Field(ge=-90, le=90)] | None = None
    lon: Annotated[float, Field(ge=-180, le=180)] | None = None
    radius_m: Annotated[float, Field(ge=0)] | None = None
    civic: dict[str, str] | None = None
    method: str | None = None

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
    def coordinates(self) -> str:
        if self.lat is None:
            return ""
        within = "" if self.radius_m is None else f" within {self.radius_m:.0f} m"
        return f"{self.lat:.5f}, {self.lon:.5f}{within}"

    def __str__(self) -> str:
        return "; ".join(filter(None, (self.address, self.coordinates)))
