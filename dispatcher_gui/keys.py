"""The key for each action of the desk, and the sheet that lists them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

from PyQt6.QtWidgets import QDialog, QGridLayout, QWidget

from dispatcher_gui.panels.bar import Bar
from dispatcher_gui.panels.chat import ChatPanel
from dispatcher_gui.panels.controls import ControlsPanel
from dispatcher_gui.panels.details import DetailsPanel
from dispatcher_gui.panels.header import Header
from dispatcher_gui.panels.map import MapPanel
from dispatcher_gui.panels.queue import QueuePanel
from dispatcher_gui.panels.stage import PicturesPanel, VideoPanel
from dispatcher_gui.patient.arrest import ArrestPath
from dispatcher_gui.patient.cpr import GROUP_KEY
from dispatcher_gui.patient.questions import NO_KEY, YES_KEY
from dispatcher_gui.patient.vitals import VitalsRow
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label

ROWS = 22

_ARREST = "Cardiac arrest"
# These work whichever window has the focus. The others have a use of their own in a list.
_ANYWHERE = ("F11", "Shift+F11", "F12", "Alt+J", "Alt+Z")


class Key(NamedTuple):
    key: str
    does: str
    #: It works while this is shown and enabled; with no action, it presses or enters it.
    widget: QWidget
    action: Callable[[], object] | None = None


class _Desk(Protocol):
    """The panels and actions that keys work on. The desk is also a QWidget."""

    arrest: ArrestPath
    bar: Bar
    chat: ChatPanel
    controls: ControlsPanel
    details: DetailsPanel
    header: Header
    map: MapPanel
    pictures: PicturesPanel
    queue: QueuePanel
    video: VideoPanel
    vitals: VitalsRow

    def answer_next(self) -> None: ...

    def start_cpr(self) -> None: ...

    def zoom(self, notches: int) -> None: ...

    def send_quick(self, number: int) -> None: ...

    def send_words(self) -> None: ...


def keys_of(desk: _Desk) -> dict[str, list[Key]]:
    """None is a plain character, so all of them work while a note is being typed."""
    header, bar, tiles, details = desk.header, desk.bar, desk.vitals.tiles, desk.details
    phone = {"C": "camera", "T": "torch", "S": "speaker", "M": "microphone", "F": "facing"}
    phone |= {"Shift+F": "lens", "P": "snapshot", "O": "focus", "L": "locate"}
    buttons, pictures, chat = desk.controls.buttons, desk.pictures, desk.chat
    questions, cpr, always = desk.arrest.questions, desk.arrest.cpr, cast(QWidget, desk)
    return {
        _ARREST: [
            Key(YES_KEY, "Answer yes", questions, lambda: questions.answer(True)),
            Key(NO_KEY, "Answer no", questions, lambda: questions.answer(False)),
            Key("Esc", "Skip the questions", questions.skip),
            Key("Alt+H", "Ask the questions again", header.ask),
            Key("F12", "Start CPR, at any time", always, desk.start_cpr),
            Key("F11", "Next step", cpr.next),
            Key("Shift+F11", "The step before", cpr.back),
            Key(
                GROUP_KEY,
                "Adult, child or infant",
                cpr.groups["adult"],
                desk.arrest.next_age_group,
            ),
            Key("Alt+J", "Mark the first push", cpr.pushing),
            Key("Alt+Z", "Stop CPR", cpr.stop),
        ],
        "Calls": [
            Key("F2", "Answer, or take", always, desk.answer_next),
            Key("F3", "Hold, or resume", header.hold),
            Key("F4", "Hand over, or call it off", header.hand_over),
            Key("Shift+F4", "Transfer", header.transfer),
            Key("F10", "Dispatch", header.dispatch),
            Key("Ctrl+F12", "Hang up", header.hang_up),
            Key("Alt+R", "Call back", header.call_back),
            Key("Alt+D", "Dealt with", header.dismiss),
            Key("Alt+Up", "The call above", always, lambda: desk.queue.step(-1)),
            Key("Alt+Down", "The call below", always, lambda: desk.queue.step(1)),
        ],
        "The patient": [
            Key("F5", "Measure pulse", tiles["pulse"].measure),
            Key("F6", "Measure breathing", tiles["breathing"].measure),
            Key("F7", "Listen to the heart", tiles["heart_sounds"].measure),
            Key("F8", "Estimate pressure", tiles["pressure"].measure),
            Key("Shift+F8", "Set pressure up", desk.vitals.pressure.set_up),
            Key("Shift+F5", "Read the face", desk.vitals.face.measure),
            Key("F9", "Acknowledge the alarm", bar.acknowledge),
            Key("Alt+A", "Age", header.age),
        ],
        "The caller's phone": [
            *(Key(f"Alt+{k}", buttons[n].control.label, buttons[n]) for k, n in phone.items()),
            Key("Alt+K", "Link to the caller page", header.invite),
            Key("Alt+Y", "The call's next phone", desk.controls.phones, desk.controls.steer_next),
            Key("Alt+=", "Zoom in", always, lambda: desk.zoom(1)),
            Key("Alt+-", "Zoom out", always, lambda: desk.zoom(-1)),
        ],
        "The scene": [
            Key("Alt+B", "Blur", desk.video.blur),
            Key("Alt+E", "Improve the picture", desk.video.improve),
            Key("Alt+U", "Retake a blurred picture", pictures.retake),
            Key("Alt+Left", "Earlier picture", pictures, lambda: pictures.step(-1)),
            Key("Alt+Right", "Later picture", pictures, lambda: pictures.step(1)),
            Key("Alt+Return", "Picture at full size", pictures, pictures.open_full_size),
            Key("Alt+G", "Map: arrows, +, − and 0", desk.map),
        ],
        "Writing": [
            Key("Alt+N", "Note", details.note),
            Key("Alt+W", "Write to the caller", chat.entry),
            Key("Alt+Q", "Quick messages", chat.quick),
            *(
                Key(f"Alt+{n}", "To Alt+9: send one" * (n == 1), chat.quick, send)
                for n in range(1, 10)
                for send in [functools.partial(desk.send_quick, n)]
            ),
            Key("Alt+X", "Send the words to say", always, desk.send_words),
        ],
        "Windows": [
            *(Key(f"Ctrl+{n}", name, tab) for n, (name, tab) in enumerate(details.tabs.items(), 1)),
            Key("Ctrl+5", "SIP ladder", details.sip),
            Key("Ctrl+F", "Past calls", bar.history),
            Key("Ctrl+R", "Replay", header.replay),
            Key("Ctrl+S", "Export", header.export),
            Key("Ctrl+,", "Settings", bar.settings),
            Key("Ctrl+L", "Log out", bar.log_out),
            Key("F1", "These keys", bar.keys),
        ],
        "Supervisors": [
            Key("Alt+V", "Supervise", bar.supervise),
            Key("Alt+I", "Listen in", header.listen),
            Key("Shift+F2", "Take over", header.take_over),
        ],
    }


class KeySheet(QDialog):
    def __init__(self, desk: _Desk) -> None:
        """Also gives the desk its keys."""
        super().__init__(cast(QWidget, desk))
        grid, row, column = QGridLayout(self), 0, 0
        grid.setVerticalSpacing(3)
        for title, keys in keys_of(desk).items():
            listed = [key for key in keys if key.does]
            if row + len(listed) >= ROWS + 2:
                row, column = 0, column + 2
            heading = Label(title.upper(), "heading")
            grid.addWidget(heading, row + bool(row), column, 1, 2)
            row += 1 + bool(row)
            for key in listed:
                grid.addWidget(Label(key.key, "badge"), row, column)
                grid.addWidget(does := Label(key.does), row, column + 1)
                does.setContentsMargins(4, 0, 20, 0)
                row += 1
            for key in keys:
                once, anywhere = title == _ARREST or key.key == "Alt+X", key.key in _ANYWHERE
                theme.give_key(key.widget, key.key, key.action, once=once, anywhere=anywhere)
        self.setWindowTitle("Keys")
