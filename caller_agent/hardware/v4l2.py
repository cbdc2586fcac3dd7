"""The controls that a Linux webcam has in hardware."""

from typing import Any

import numpy as np

from control_protocol.controls import CONTROLS, Range, Value

# From linux/v4l2-controls.h. Zoom and exposure stay in software: V4L2 does not say what
# magnification a zoom step is, and the protocol promises exact ones.
_IDS = {
    "brightness": 0x00980900,
    "contrast": 0x00980901,
    "saturation": 0x00980902,
    "sharpness": 0x0098091B,
    "torch": 0x009C0901,  # V4L2_CID_FLASH_LED_MODE
    "focus": 0x009A091C,  # V4L2_CID_AUTO_FOCUS_START
}
_CONTINUOUS_FOCUS = 0x009A090C
_LED_OFF, _LED_TORCH = 0, 2


def _open(path: str) -> Any:
    """Opening the node for its controls starts no capture."""
    from linuxpy.video.device import Device

    return Device(path)


class HardwareControls:
    def __init__(self, path: str) -> None:
        self._path = path
        try:
            with _open(path) as device:
                present = {control.id for control in device.controls.values()}
        except (ImportError, OSError):
            present = set()
        self._ids = {name: number for name, number in _IDS.items() if number in present}
        if _CONTINUOUS_FOCUS in present:
            self._ids.setdefault("focus", _CONTINUOUS_FOCUS)
        self.names = frozenset(self._ids)

    def set(self, name: str, value: Value) -> None:
        with _open(self._path) as device:
            knob = device.controls[self._ids[name]]
            if name == "torch":
                knob.value = _LED_TORCH if value else _LED_OFF
            elif name != "focus":
                knob.value = _scale(name, value, knob)
            elif knob.id == _CONTINUOUS_FOCUS:
                knob.value = False  # Switching it off and on makes the lens hunt again.
                knob.value = True
            else:
                knob.push()


def _scale(name: str, value: Any, knob: Any) -> int:
    """Our neutral value is the camera's default, and our ends are its ends."""
    takes = CONTROLS[name].takes
    assert isinstance(takes, Range)
    points: dict[Any, int] = {takes.low: knob.minimum, takes.high: knob.maximum}
    points[CONTROLS[name].initial] = knob.default
    ours = sorted(points)
    return round(float(np.interp(value, ours, [points[point] for point in ours])))
