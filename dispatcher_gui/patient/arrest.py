"""The foot of the desk: first the two questions, and then either the vital signs or CPR."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import get_args

from PyQt6.QtWidgets import QGridLayout, QWidget

from control_protocol.api import Call
from control_protocol.arrest import AgeGroup, Assessment
from control_protocol.controls import CONTROLS, Value
from dispatcher_gui.connection.client import Client
from dispatcher_gui.connection.link import Link
from dispatcher_gui.connection.shift import Shift
from dispatcher_gui.panels.controls import confirmed_value
from dispatcher_gui.patient.cpr import CprPanel
from dispatcher_gui.patient.questions import QuestionsPanel
from dispatcher_gui.patient.vital_tile import HEIGHT
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.theme import ServerClock


@dataclass
class _Asking:
    """Whether one call's open questions are in view. Skipping them tells the server nothing."""

    is_skipped: bool = False
    measuring: Value = "off"
    causes: set[object] = field(default_factory=set)

    def follow(self, call: Call) -> None:
        """Measuring puts them aside. A new alarm, or the end of CPR, brings them back."""
        measuring = confirmed_value(call, CONTROLS["measure"]) or "off"
        self.is_skipped |= measuring not in (self.measuring, "off")
        self.measuring = measuring
        causes: set[object] = {alarm.id for alarm in call.new_alarms if alarm.check_patient}
        causes |= {call.arrest.stopped_at} if call.arrest and call.arrest.stopped_at else set()
        self.is_skipped &= causes <= self.causes
        self.causes |= causes


class ArrestPath(QWidget):
    """The questions lie over the vital signs, whose keys work on: nothing is ever blocked."""

    #: The desk is to show it the call again.
    changed = signal()

    def __init__(
        self, link: Link, clock: ServerClock, vitals: QWidget, tell: Callable[[str], None]
    ) -> None:
        super().__init__()
        self.questions, self.cpr = QuestionsPanel(), CprPanel(clock)
        self._link, self._vitals, self._tell = link, vitals, tell
        self._call: Call | None = None
        self._asking: dict[str, _Asking] = {}
        # Keys can come faster than the server's replies, so these run ahead of the call.
        self._given: dict[str, bool] = {}
        self._step: int | None = None
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for layer in (vitals, self.questions, self.cpr):
            layout.addWidget(layer, 0, 0)
        self.setFixedHeight(HEIGHT)
        self._connect()

    def _connect(self) -> None:
        cpr = self.cpr
        self.questions.answered.connect(self._answer)
        self.questions.skip.clicked.connect(self._skip)
        cpr.next.clicked.connect(lambda: self._step_by(1))
        cpr.back.clicked.connect(lambda: self._step_by(-1))
        for group, each in cpr.groups.items():
            each.clicked.connect(lambda _, group=group: self._turn_to(group))
        cpr.pushing.clicked.connect(
            lambda: self._ask(lambda client, call_id: client.note_first_compression(call_id))
        )
        cpr.stop.clicked.connect(
            lambda: self._ask(lambda client, call_id: client.stop_cpr(call_id))
        )

    @property
    def words(self) -> str:
        """What is to be said now, if anything."""
        if self._call is not None and self._call.cpr is not None:
            return self._call.cpr.words
        return self.questions.words if not self.questions.isHidden() else ""

    def clear(self) -> None:
        self._given, self._step = {}, None
        self.cpr.clear()

    def show_call(self, call: Call | None, shift: Shift) -> None:
        self._call = call
        cpr = call.cpr if call else None
        if cpr is None or cpr.step == self._step:
            self._step = None
        self._asking = {key: each for key, each in self._asking.items() if key in shift.calls}
        self.cpr.show_call(call, self._link.cpr_script, shift.why_locked(call))
        self.cpr.setVisible(cpr is not None)
        self._vitals.setVisible(cpr is None)
        self.questions.setVisible(call is not None and self._show_questions(call, shift.user))

    def ask_again(self) -> None:
        if (call := self._call) is not None:
            self._asking.setdefault(call.id, _Asking()).is_skipped = False
            if call.assessment.is_complete:
                blank = Assessment(conscious=None, breathing_normally=None)
                self._ask(lambda client, call_id: client.assess(call_id, blank))
            self.changed.emit()

    def next_age_group(self) -> None:
        if self._call is not None and self._call.cpr is not None:
            groups = get_args(AgeGroup)
            self._turn_to(groups[(groups.index(self._call.cpr.age_group) + 1) % len(groups)])

    def _show_questions(self, call: Call, user: str) -> bool:
        """True if they are to be in view."""
        known = call.assessment.model_dump()
        self._given = {name: yes for name, yes in self._given.items() if known[name] is not yes}
        asking = self._asking.setdefault(call.id, _Asking())
        asking.follow(call)
        alarms = (a.text for a in reversed(call.alarms) if a.check_patient and not a.passed)
        self.questions.show_answers(self._link.cpr_script, known | self._given, next(alarms, ""))
        is_mine = call.is_in_progress and call.answered_by in (None, user)
        is_settled = call.cpr or call.assessment.is_complete or call.second_phone_of
        return is_mine and not is_settled and not asking.is_skipped

    def _answer(self, name: str, yes: bool) -> None:
        assert self._call is not None
        self._given[name] = yes
        given = Assessment(**self._given)
        whole = self._call.assessment.model_copy(update=self._given)
        self._ask(lambda client, call_id: client.assess(call_id, given))
        is_one_no = whole.is_complete and whole.conscious != whole.breathing_normally
        if is_one_no and self._call.dispatch is None:
            self._tell("one answer is no: dispatch (F10) before you measure")
        self.changed.emit()

    def _skip(self) -> None:
        if self._call is not None:
            self._asking[self._call.id].is_skipped = True
            self.changed.emit()

    def _step_by(self, steps: int) -> None:
        if self._call is not None and (cpr := self._call.cpr) is not None:
            step = (cpr.step if self._step is None else self._step) + steps
            if 0 <= step < cpr.steps:
                self._step = step
                self._ask(lambda client, call_id: client.turn_cpr(call_id, step=step))

    def _turn_to(self, group: AgeGroup) -> None:
        self._step = None
        self._ask(lambda client, call_id: client.turn_cpr(call_id, age_group=group))
        self.changed.emit()

    def _ask(self, request: Callable[[Client, str], Awaitable[object]]) -> None:
        def failed(cause: str) -> None:
            self._given, self._step = {}, None
            self._tell(f"that did not go through: {cause}")
            self.changed.emit()

        if (call := self._call) is not None:
            self._link.ask(lambda client: request(client, call.id), otherwise=failed)
