"""A supervisor's window: how quickly calls are answered, who is here, and the access log."""

import math
from datetime import timedelta

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QComboBox, QDialog, QGridLayout, QHBoxLayout, QVBoxLayout, QWidget

from control_protocol.api import Call
from control_protocol.centre import ANSWER_TARGETS, Access, ArrestGoal, Colleague, Statistics
from dispatcher_gui.connection.link import Link
from dispatcher_gui.patient.vital_tile import NO_NUMBER
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.prompt import Prompt
from dispatcher_gui.widgets.table import Table
from dispatcher_gui.widgets.theme import Label, ServerClock, button

REFRESH_MS = 2000
ACCESSES_SHOWN = 200

_HOURS = {"Last hour": 1, "Last 8 hours": 8, "Last 24 hours": 24, "Last 7 days": 168}
_ACCESS_COLUMNS = {"When": 190, "Who": 90, "From": 110, "Did": 120, "Call": 170, "What": 100}


def _person(each: Colleague) -> list[str]:
    where = "At a console" if each.at_console else "Logged in" if each.logged_in else "Away"
    return [each.name, each.role, "Revoked" if each.revoked else where, str(len(each.calls) or "")]


def _access(line: Access) -> list[str]:
    at = theme.date_and_time(line.at)
    return [at, line.user, line.address, line.action, line.call_id or "", line.detail]


def _goal(goal: ArrestGoal, arrests: int) -> str:
    parts = [f"{goal.name}: {goal.met} of {arrests} within the goal of {goal.within_s} s"]
    parts += [] if goal.median_s is None else [f"median {goal.median_s:.0f} s"]
    parts += [f"{arrests - goal.recorded} not recorded"] * (goal.recorded < arrests)
    return "; ".join(parts)


class Supervision(QDialog):
    def __init__(self, parent: QWidget, link: Link, clock: ServerClock) -> None:
        super().__init__(parent)
        self._link, self._clock = link, clock
        self.period, self.counts, self.problem = QComboBox(), Label(), Label(shrinks=True)
        self.period.addItems(_HOURS)
        self.period.setCurrentText("Last 8 hours")
        self.shares = {within_s: Label(NO_NUMBER, "figure") for within_s in ANSWER_TARGETS}
        self.verdicts = {within_s: Label() for within_s in ANSWER_TARGETS}
        self.arrests = Label(shrinks=True)
        self.arrests.setFixedHeight(2 * self.arrests.fontMetrics().lineSpacing() + 6)
        self.people = Table({"Name": 180, "Role": 120, "Is": 150, "Calls": 60}, _person)
        self.accesses, self._scope = Table(_ACCESS_COLUMNS, _access), Label(role="heading")
        self.revoke, self.reload = (
            button("Revoke…", "small"),
            button("Latest of all calls", "small"),
        )

        figures = QGridLayout()
        for column, within_s in enumerate(ANSWER_TARGETS):
            figures.addWidget(Label(f"ANSWERED WITHIN {within_s} S", "heading"), 0, column)
            figures.addWidget(self.shares[within_s], 1, column)
            figures.addWidget(self.verdicts[within_s], 2, column)
        figures.addWidget(self.period, 0, len(ANSWER_TARGETS))
        figures.addWidget(self.counts, 1, len(ANSWER_TARGETS), 2, 1)
        layout = QVBoxLayout(self)
        layout.addLayout(figures)
        layout.addSpacing(8)
        layout.addWidget(Label("CARDIAC ARRESTS, TIMED FROM THE START OF THE CALL", "heading"))
        layout.addWidget(self.arrests)
        for title, action, key, table, stretch in (
            (Label("PEOPLE", "heading"), self.revoke, "Alt+R", self.people, 2),
            (self._scope, self.reload, "F5", self.accesses, 3),
        ):
            layout.addLayout(row := QHBoxLayout())
            row.addWidget(title, 1)
            row.addWidget(action)
            layout.addWidget(table, stretch)
            action.setAutoDefault(False)
            theme.give_key(action, key)
        layout.addWidget(self.problem)

        self.period.currentIndexChanged.connect(self._refresh)
        self.revoke.clicked.connect(self._ask_to_revoke)
        self.reload.clicked.connect(lambda: self.supervise())
        timer = QTimer(self)
        timer.timeout.connect(self._refresh)
        timer.start(REFRESH_MS)
        self.setWindowTitle("Supervise")
        self.resize(960, 640)

    def supervise(self, call: Call | None = None) -> None:
        """With a call, the access log is that call's."""
        only = {"call_id": call.id} if call else {}
        self._scope.setText("ACCESS LOG" + (f" OF CALL {call.id}" if call else ""))
        theme.bring_up(self)
        self._refresh()
        self._link.ask(
            lambda client: client.accesses(**only, limit=ACCESSES_SHOWN),
            self.accesses.show_rows,
            self._tell,
        )

    def _refresh(self) -> None:
        if self.isVisible():
            since = self._clock.now() - timedelta(hours=_HOURS[self.period.currentText()])
            self._link.ask(lambda client: client.statistics(since), self._show, self._show_none)
            self._link.ask(lambda client: client.colleagues(), self._show_people, self._tell)

    def _show(self, figures: Statistics) -> None:
        for each in figures.targets:
            verdict, tone, share = "No calls yet", "quiet", NO_NUMBER
            if each.share is not None:
                is_met = each.share >= each.target
                verdict, tone = ("✓ Met", "good") if is_met else ("▲ Missed", "bad")
                # Rounded down, so that a miss never reads as the standard itself.
                share = f"{math.floor(1000 * each.answered / each.of) / 10:g}%"
            self.shares[each.within_s].say(share, tone)
            counted = f"{each.answered} of {each.of}; the standard is {each.target:.0%}"
            self.verdicts[each.within_s].say(f"{verdict}: {counted}", tone)
        goals = (_goal(each, figures.arrests) for each in figures.arrest_goals)
        self.arrests.say(
            "\n".join(goals) or "None in this period", "" if figures.arrests else "quiet"
        )
        waits = {"Median wait": figures.median_wait_s, "longest": figures.longest_wait_s}
        self.counts.setText(
            f"{figures.calls} calls: {figures.answered} answered,\n"
            f"{figures.unanswered} not, {figures.waiting} waiting\n"
            + ", ".join(f"{name} {s:.0f} s" for name, s in waits.items() if s is not None)
        )

    def _show_none(self, cause: str) -> None:
        """Old figures must not pass for current ones."""
        for within_s, share in self.shares.items():
            share.say(NO_NUMBER, "quiet")
            self.verdicts[within_s].say("Not known", "quiet")
        self.counts.setText(theme.sentence(cause)[:60])
        self.arrests.say("Not known", "quiet")

    def _show_people(self, people: list[Colleague]) -> None:
        chosen = self.people.chosen
        self.people.show_rows(people, lambda each: chosen is not None and each.name == chosen.name)

    def _ask_to_revoke(self) -> None:
        def revoke(name: str) -> None:
            self._link.ask(
                lambda client: client.revoke(name), lambda _: self._refresh(), self._tell
            )

        if (chosen := self.people.chosen) is None:
            self._tell("choose someone first")
        else:
            question = "End their logins, and refuse new ones until they get a new password?"
            Prompt(self, question, "Revoke", [chosen.name], revoke, editable=False)

    def _tell(self, cause: str) -> None:
        self.problem.say(theme.sentence(cause), "bad")
