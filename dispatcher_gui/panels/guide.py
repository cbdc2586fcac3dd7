"""Guided measurement: what to set on the phone first, and the words to say."""

from PyQt6.QtWidgets import QHBoxLayout

from control_protocol.api import Call
from control_protocol.controls import CONTROLS, Value
from dispatcher_gui.panels.controls import confirmed_value, why_unavailable
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, Panel, button

_FINGER = "Rest the patient's fingertip lightly over the whole camera lens on the back of the phone"
_CHEST = "bottom edge on the bare chest, just below the left nipple"


def _uses_camera(call: Call, what: Value) -> bool:
    devices = (phone.device for phone in call.phones if phone.device and not phone.helping)
    device = next((d for d in devices if d.values.get("measure") == what), call.device)
    is_felt = what == "breathing" and device is not None and device.motion
    return what not in ("heart_sounds", "off") and not is_felt


def words_for(call: Call, what: Value) -> str:
    if what == "heart_sounds":
        return f"Press the phone's {_CHEST}. Hold it there, and stay quiet for ten seconds."
    if what == "face":
        return "Point the camera at the patient's face, from an arm's length, and hold it still."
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
        wanted |= {"camera": True} if call.device is None else {"facing": "rear"}
    if what == "face":  # The caller may be the patient, so either camera will do.
        wanted = {name: value for name, value in wanted.items() if name != "facing"}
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
