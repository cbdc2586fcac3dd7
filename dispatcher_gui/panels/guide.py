"""Guided measurement: what to set on the phone first, and the words to say."""

from PyQt6.QtWidgets import QHBoxLayout

from control_protocol.api import OWN_PHONE, Call, Device
from control_protocol.controls import CONTROLS, Value
from dispatcher_gui.panels.controls import confirmed_value, why_unavailable
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, Panel, button

_FINGER = "Rest the patient's fingertip lightly over the whole camera lens on the back of the phone"
_CHEST = "bottom edge on the bare chest, just below the left nipple"
_SPEAKER = "If it is safe, put me on speaker first."


def _measuring_device(call: Call, what: Value) -> Device | None:
    devices = (phone.device for phone in call.phones if phone.device and not phone.helping)
    return next((d for d in devices if d.values.get("measure") == what), call.device)


def _uses_camera(call: Call, what: Value) -> bool:
    device = _measuring_device(call, what)
    is_felt = what == "breathing" and device is not None and device.motion
    return what not in ("heart_sounds", "off") and not is_felt


def _may_be_at_the_ear(call: Call, what: Value) -> bool:
    """A page beside a phone call cannot switch that call's loudspeaker on, nor tell if it is."""
    device = _measuring_device(call, what)
    own = next((phone for phone in call.phones if phone.id == OWN_PHONE), None)
    if own is None or device is None or not device.page:
        return False
    return own.device is None or own.device.values.get("speaker") is not True


def words_for(call: Call, what: Value) -> str:
    words = _how_to_hold(call, what)
    return f"{_SPEAKER} {words}" if _may_be_at_the_ear(call, what) else words


def _how_to_hold(call: Call, what: Value) -> str:
    device = _measuring_device(call, what)
    if what == "heart_sounds":
        return f"Press the phone's {_CHEST}. Hold it there, and stay quiet for ten seconds."
    if what == "face":
        return "Point the camera at the patient's face, from an arm's length, and hold it still."
    if what == "pressure" and device is not None and device.untimed:  # Only a cuff will do.
        return f"{_FINGER}. Do you have a blood pressure cuff?"
    if what == "pressure":
        whose = "the second phone's" if call.has_second_sensor else "its"
        return f"{_FINGER}, and press {whose} {_CHEST}. Keep still and quiet."
    if not _uses_camera(call, what):
        return "Lay the phone flat on the patient's lower chest, top towards the head, and let go."
    return f"{_FINGER}. Keep it still for {'ten seconds' if what == 'pulse' else 'half a minute'}."


def set_up_for(call: Call, what: Value, is_silent: bool) -> list[tuple[str, Value]]:
    """The phone leaves the ear, so it goes on loudspeaker; but not for one who may be hiding."""
    wanted: dict[str, Value] = {}
    if what != "off" and not is_silent:
        wanted["speaker"] = True
    if _uses_camera(call, what):
        wanted |= {"camera": True} if call.device is None else {"facing": "rear", "lens": "1"}
    if what == "face":  # The caller may be the patient, so either camera will do.
        wanted = {name: value for name, value in wanted.items() if name not in ("facing", "lens")}
        wanted["camera"] = True
    return [
        (name, value)
        for name, value in wanted.items()
        if confirmed_value(call, CONTROLS[name]) != value
        and not why_unavailable(call, CONTROLS[name], value)
    ]


class Guide(Panel):
    def __init__(self) -> None:
        super().__init__()
        self.words, self.send = Label(shrinks=True), button("Send as text", "small")
        self.words.setWordWrap(True)
        theme.set_tone(self, "say")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(12, 4, 9, 4)
        layout.addWidget(Label("SAY", "heading"))
        layout.addWidget(self.words, 1)
        layout.addWidget(self.send)

    def show_call(self, call: Call | None, locked: str) -> None:
        what = confirmed_value(call, CONTROLS["measure"])
        shown = call is not None and call.is_in_progress and what not in (None, "off")
        self.words.setText(words_for(call, what) if call and shown else "")
        self.setVisible(shown and not locked)
