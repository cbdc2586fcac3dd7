"""The table of controls. Validation, the API's docs and the console's widgets follow from it."""

import json
from dataclasses import dataclass
from enum import StrEnum

Value = bool | int | float | str | None


class Sharing(StrEnum):
    """How much of the camera the caller lets the call-taker have, least first."""

    AUDIO = "audio"
    PICTURES = "pictures"
    VIDEO = "video"

    def covers(self, needed: "Sharing") -> bool:
        levels = list(Sharing)
        return levels.index(self) >= levels.index(needed)

    @property
    def label(self) -> str:
        return {
            Sharing.AUDIO: "audio only",
            Sharing.PICTURES: "audio and pictures",
            Sharing.VIDEO: "audio, pictures and live video",
        }[self]


class UnknownControl(ValueError):
    """The name is not in the table."""


class InvalidValue(ValueError):
    """The control cannot take this value."""


@dataclass(frozen=True)
class Switch:
    def accepts(self, value: object) -> bool:
        return isinstance(value, bool)

    def __str__(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Choice:
    options: tuple[str, ...]

    def accepts(self, value: object) -> bool:
        return value in self.options

    def __str__(self) -> str:
        return "one of " + ", ".join(self.options)


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    step: float = 1  # One notch of a slider; values in between are valid too.
    unit: str = ""

    def accepts(self, value: object) -> bool:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return is_number and self.low <= value <= self.high  # type: ignore[operator]

    def __str__(self) -> str:
        return f"a number from {self.low:g} to {self.high:g} {self.unit}".rstrip()


@dataclass(frozen=True)
class Action:
    def accepts(self, value: object) -> bool:
        return value is None

    def __str__(self) -> str:
        return "no value"


@dataclass(frozen=True)
class Control:
    name: str
    label: str
    takes: Switch | Choice | Range | Action
    initial: Value = None
    needs: Sharing = Sharing.PICTURES

    def allowed(self, value: Value, sharing: Sharing, has_motion: bool = False) -> bool:
        """Switching off shares nothing; a microphone or a motion sensor needs no camera."""
        free = value in ("off", "heart_sounds") or (value == "breathing" and has_motion)
        return value is False or free or sharing.covers(self.needs)

    def show(self, value: Value) -> str:
        """A value as a person reads it."""
        if isinstance(value, bool):
            return "on" if value else "off"
        if value is None or isinstance(value, str):
            return (value or "").replace("_", " ")
        if self.name == "zoom":
            return f"{zoom_factor(value):.1f}×"
        unit = self.takes.unit if isinstance(self.takes, Range) else ""
        return f"{value:g}{unit}" if unit == "°" else f"{value:g} {unit}".rstrip()

    def phrase(self, value: Value) -> str:
        return f"{self.label} {self.show(value)}".rstrip()


MEASUREMENTS = ("pulse", "breathing", "heart_sounds", "pressure", "face")

CONTROLS = {
    control.name: control
    for control in (
        Control("camera", "Camera", Switch(), False, Sharing.VIDEO),
        Control("torch", "Torch", Switch(), False),
        Control("speaker", "Loudspeaker", Switch(), False, Sharing.AUDIO),
        Control("microphone", "Microphone", Switch(), True, Sharing.AUDIO),
        Control("facing", "Facing", Choice(("front", "rear")), "rear"),
        Control("lens", "Lens", Choice(tuple("12345678")), "1"),  # The main one is the first.
        Control("zoom", "Zoom", Range(1, 40), 1),
        Control("exposure", "Exposure", Range(-3, 3, 0.5, "EV"), 0),
        Control("brightness", "Brightness", Range(0, 10), 5),
        Control("contrast", "Contrast", Range(0, 10), 5),
        Control("saturation", "Saturation", Range(0, 10), 5),
        Control("sharpness", "Sharpness", Range(0, 30), 0),
        Control("rotation", "Rotation", Range(0, 360, 15, "°"), 0),
        Control("resolution", "Picture size", Range(0.3, 5, 0.1, "MP"), 2),
        Control("volume", "Volume", Range(0, 10), 5, Sharing.AUDIO),
        Control("mic_gain", "Mic gain", Range(0, 10), 5, Sharing.AUDIO),
        Control("snapshot", "Take picture", Action()),
        Control("focus", "Focus", Action()),
        Control("locate", "Locate", Action(), needs=Sharing.AUDIO),
        Control("measure", "Measure", Choice((*MEASUREMENTS, "off")), "off"),
    )
}


def check(name: str, value: object) -> Control:
    """Return the control called `name`, or raise an error that says what it takes."""
    control = CONTROLS.get(name)
    if control is None:
        raise UnknownControl(f"there is no control named {name[:40]!r}")
    if not control.takes.accepts(value):
        raise InvalidValue(f"{name} takes {control.takes}, not {json.dumps(value)[:40]}")
    return control


def zoom_factor(value: float) -> float:
    """The magnification of a zoom value: 1 is 1×, 40 is 4×."""
    return 1 + 3 * (value - 1) / 39
