"""What the caller is told during a measurement."""

from control_protocol.controls import Value
from control_protocol.messages import Reading

_FINGER = "Rest a fingertip lightly over the whole camera lens, and keep still"
_MICROPHONE = "microphone on the bare chest, just below the left nipple, and do not speak"
_CHEST_STILL = "check the patient now. Is the phone on the chest?"
_WORKING = {
    "pulse": "Your pulse is being read: keep still",
    "breathing": "Your breathing is being read: breathe as you are",
    "heart_sounds": "The heart can be heard: hold the phone there",
}


def how_to_begin(measurement: str, has_motion: bool) -> str:
    if measurement == "breathing" and has_motion:
        return "Lay the phone flat on the lower chest, top towards the head, and let go"
    if measurement == "face":
        return "Point the camera at the patient's face, from close by and in good light; keep still"
    if measurement == "heart_sounds":
        return f"Press the {_MICROPHONE}"
    return f"{_FINGER}. Press a {_MICROPHONE}" if measurement == "pressure" else _FINGER


def line(reading: Reading, measuring: Value) -> str | None:
    """For pressure, the server speaks of the sounds: they may come from another phone."""
    if (measuring, reading.sign) == ("pressure", "heart_sounds") or reading.sign == "blinks":
        return None
    if reading.reason is None:
        return _WORKING[reading.sign]
    # A still chest's reason counts the seconds, so it would be shown anew with every reading.
    advice = _CHEST_STILL if reading.details.get("pattern") == "none" else reading.reason
    return f"{reading.sign.replace('_', ' ').capitalize()}: {advice}"
