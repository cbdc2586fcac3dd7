"""What the desk's buttons do when it takes more than one request: ask first, or open a window."""

import functools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from PyQt6 import sip
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtWidgets import QDialog, QFileDialog, QMenu, QWidget

from control_protocol.api import Call, Decision, PageLink
from control_protocol.centre import Colleague
from control_protocol.messages import Outcome
from control_protocol.patient import Patient
from dispatcher_gui.connection.client import ApiError, Client
from dispatcher_gui.connection.link import Link
from dispatcher_gui.panels.map_tiles import Tiles
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.prompt import Prompt
from dispatcher_gui.widgets.theme import ServerClock
from dispatcher_gui.windows import replay
from dispatcher_gui.windows.dispatch import DispatchDialog
from dispatcher_gui.windows.history import History
from dispatcher_gui.windows.invitation import Invitation
from dispatcher_gui.windows.settings import Settings
from dispatcher_gui.windows.supervisor import Supervision

FOLLOW_UPS = (
    "Dialled by accident",
    "The caller rang again",
    "Help was sent",
    "Could not be reached",
)

_AGE = re.compile(r"(\d{1,3}(?:[.,]\d+)?) *(y(?:ears?)?|m(?:onths?)?|w(?:eeks?)?|d(?:ays?)?)?")
_IN_A_YEAR = {"y": 1, "m": 12, "w": 52, "d": 365}


def age_in_years(text: str) -> float | None:
    """None if nothing was typed. Raises ValueError."""
    text = text.strip().lower().replace("newborn", "0")
    if found := _AGE.fullmatch(text):
        years = float(found[1].replace(",", ".")) / _IN_A_YEAR[(found[2] or "y")[0]]
        return Patient(age_years=round(years, 4)).age_years
    if text:
        raise ValueError(text)
    return None


def _who(call: Call) -> str:
    return theme.one_line(call.caller.label)[:30]


class Actions:
    """Each keeps to the call that it was begun for, whichever is selected by the time it ends."""

    def __init__(
        self, desk: QWidget, link: Link, clock: ServerClock, tell: Callable[[str, str], None]
    ) -> None:
        self._desk, self._link, self._tell_at_desk = desk, link, tell
        self.tiles = Tiles(link)
        self.history, self.supervision = History(desk, link), Supervision(desk, link, clock)
        self.settings = Settings(desk, link)
        self.history.replay_wanted.connect(self.replay)
        self.history.export_wanted.connect(self.export)
        self.history.accesses_wanted.connect(self.supervision.supervise)

    def close_all(self) -> None:
        """Whoever sits down next sees nothing of the last one's work."""
        for window in self._desk.findChildren(QWidget):
            if window.isWindow():
                window.close()
        self.history.forget()
        self.tiles.forget_requests()

    def transfer(self, call: Call) -> None:
        question = f"Transfer {_who(call)} to a name or a SIP URI:"
        transfer = functools.partial(self._link.transfer, call.id)
        Prompt(self._desk, question, "Transfer", self._link.transfer_targets, transfer)

    def invite(self, call: Call) -> None:
        def show(made: PageLink) -> None:
            for other in self._desk.findChildren(Invitation):
                other.close()
            Invitation(self._desk, self._link, call, made, self._tell)

        self._link.ask(lambda client: client.link(call.id), show)

    def improve(self, call: Call) -> None:
        def done(outcome: Outcome) -> None:
            self._tell(
                outcome.reason or "the picture is usable", "caution" if outcome.reason else "good"
            )

        self._tell("improving the picture…", "quiet")
        self._link.ask(lambda client: client.improve(call.id), done)

    def steer(self, call_id: str, phone_id: str) -> None:
        self._link.ask(lambda client: client.steer(call_id, phone_id))

    def pair_phone(self, call_id: str, phone_id: str) -> None:
        self._link.ask(lambda client: client.pair_phone(call_id, phone_id))

    def dismiss(self, call: Call) -> None:
        question = f"What was done about {_who(call)}?"
        dismiss = functools.partial(self._link.dismiss, call.id)
        Prompt(self._desk, question, "Take out of the queue", ("", *FOLLOW_UPS), dismiss)

    def hold(self, call: Call) -> None:
        self._link.ask(lambda client: (client.resume if call.held_by else client.hold)(call.id))

    def hand_to(self, call: Call, name: str | None) -> None:
        self._link.ask(lambda client: client.hand_over(call.id, name))

    def hand_over(self, call: Call) -> None:
        def ask(colleagues: list[Colleague]) -> None:
            here = [c for c in colleagues if c.at_console and c.name != call.answered_by]
            here.sort(key=lambda colleague: len(colleague.calls))
            names = {c.name + " (on a call)" * bool(c.calls): c.name for c in here}
            if not names:
                self._tell("nobody else is at a console")
                return

            def offer(choice: str) -> None:
                self.hand_to(call, names[choice])

            question = f"Who is to take {_who(call)}? You stay on until they do."
            Prompt(self._desk, question, "Hand over", list(names), offer, editable=False)

        if call.offered_to is not None:
            self.hand_to(call, None)
        else:
            self._link.ask(lambda client: client.colleagues(), ask)

    def ask_age(self, call: Call) -> None:
        def enter(text: str) -> None:
            try:
                age = {"age_years": age_in_years(text)}
            except ValueError:
                self._tell(f"{text[:20]} is not an age, such as 58 or 6 months")
            else:
                self._link.enter(call.id, call.patient.model_copy(update=age))

        question = "How old is the patient? Such as 58, 6 months or 3 weeks."
        Prompt(self._desk, question, "Set the age", ("", "newborn"), enter)

    def dispatch(self, call: Call) -> None:
        def recorded(_: None) -> None:
            if not sip.isdeleted(dialog):
                dialog.accept()

        def refused(cause: str) -> None:
            (self._tell if sip.isdeleted(dialog) else dialog.refuse)(f"not recorded: {cause}")

        def record(decision: Decision) -> None:
            self._link.ask(lambda client: client.dispatch(call.id, decision), recorded, refused)

        dialog = DispatchDialog(self._desk, call, record)

    def send_quick(self, call: Call, number: int) -> None:
        for message in self._link.preferences.quick_messages[number - 1 : number]:
            self._link.write(call.id, message)

    def offer_quick(self, call: Call, under: QWidget) -> None:
        menu = QMenu(self._desk)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        for number, message in enumerate(self._link.preferences.quick_messages, 1):
            text = theme.one_line(message)[:90].replace("&", "&&") + f"\tAlt+{number}" * (
                number < 10
            )
            menu.addAction(text, lambda number=number: self.send_quick(call, number))
        menu.addSeparator()
        menu.addAction("Edit these…", self.settings.edit)
        menu.popup(under.mapToGlobal(QPoint(0, under.height())))

    def replay(self, call: Call) -> None:
        def show(past: replay.Past) -> None:
            for other in self._desk.findChildren(replay.Replay):
                other.close()
            replay.Replay(self._desk, self._link, self.tiles, past).player.play(True)
            self._tell("")

        self._tell("fetching the recording…", "quiet")
        earpiece = self._link.earpiece
        self._link.ask(lambda client: replay.load(client, call, earpiece), show, self._tell)

    def pause_replays(self) -> None:
        for window in self._desk.findChildren(replay.Replay):
            window.player.play(False)

    def export(self, call: Call) -> None:
        def save(name: str) -> None:
            self._tell("exporting…", "quiet")
            self._link.ask(
                lambda client: _download(client, call, Path(name)),
                lambda _: self._tell(f"saved {name}", "good"),
                self._tell,
            )

        parent: QDialog | QWidget = self.history if self.history.isVisible() else self._desk
        dialog = QFileDialog(parent, "Export the call", "", "Zip files (*.zip)")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.selectFile(f"call-{call.id}.zip")
        dialog.fileSelected.connect(save)
        dialog.show()

    def _tell(self, text: str, tone: str = "caution") -> None:
        (self.history.tell if self.history.isVisible() else self._tell_at_desk)(text, tone)


async def _download(client: Client, call: Call, path: Path) -> None:
    """A file that is already there is replaced only by a whole export."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".export-") as folder:
            with (draft := Path(folder) / path.name).open("wb") as file:
                await client.export(call.id, file)
            os.replace(draft, path)
    except OSError as error:
        raise ApiError(f"cannot save {path}: {error.strerror}") from error
