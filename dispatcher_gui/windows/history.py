"""Searching past calls."""

from datetime import date, datetime, time, timedelta

from PyQt6.QtWidgets import QDialog, QHBoxLayout, QLineEdit, QVBoxLayout, QWidget

from control_protocol.api import Call, State
from dispatcher_gui.connection.link import Link
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.prompt import Prompt
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.widgets.table import Table
from dispatcher_gui.widgets.theme import Label, button

PAGE = 100

_COLUMNS = {"Rang": 190, "Caller": 180, "Where": 270, "With": 80, "Lasted": 70, "Outcome": 200}


def _cells(call: Call) -> list[str]:
    where = call.location and (call.location.address or call.location.coordinates)
    lasted_s = ((call.ended_at or call.started_at) - call.started_at).total_seconds()
    outcome = f"sent {call.dispatch}" if call.dispatch else call.end_reason or ""
    return [
        theme.date_and_time(call.started_at),
        call.caller.label,
        where or "",
        call.answered_by or "",
        theme.minutes(max(0, lasted_s)),
        "LEGAL HOLD; " * bool(call.legal_hold) + outcome,
    ]


class History(QDialog):
    replay_wanted = signal(Call)
    export_wanted = signal(Call)
    accesses_wanted = signal(Call)

    def __init__(self, parent: QWidget, link: Link) -> None:
        super().__init__(parent)
        self._link = link
        self._filters: dict[str, str | int] = {}
        self.query, self.first_day, self.last_day = QLineEdit(), QLineEdit(), QLineEdit()
        self.query.setPlaceholderText(
            "Name, number, address, call-taker, or words in notes and text"
        )
        self.results, self.status = Table(_COLUMNS, _cells), Label(shrinks=True)
        self.older, self.replay, self.export = button("Older"), button("Replay"), button("Export…")
        self.legal_hold, self.accesses = button("Legal hold…"), button("Who has seen it")

        top, bottom = QHBoxLayout(), QHBoxLayout()
        top.addWidget(self.query, 1)
        for day, name in ((self.first_day, "From"), (self.last_day, "To")):
            day.setPlaceholderText(f"{name} YYYY-MM-DD")
            day.setFixedWidth(160)
            top.addWidget(day)
        for field in (self.query, self.first_day, self.last_day):
            field.returnPressed.connect(self.search)
        bottom.addWidget(self.status, 1)
        keys = ("Alt+O", "Alt+A", "Alt+H", "Ctrl+S", "Ctrl+R")
        buttons = (self.older, self.accesses, self.legal_hold, self.export, self.replay)
        for each, key in zip(buttons, keys, strict=True):
            each.setAutoDefault(False)
            theme.give_key(each, key)
            bottom.addWidget(each)
        layout = QVBoxLayout(self)
        layout.addLayout(top)
        layout.addWidget(self.results)
        layout.addLayout(bottom)

        self.results.itemSelectionChanged.connect(self._offer_actions)
        self.results.itemActivated.connect(self.replay.click)
        self.older.clicked.connect(lambda: self._load(self.results.things))
        self.replay.clicked.connect(lambda: self.replay_wanted.emit(self.results.chosen))
        self.export.clicked.connect(lambda: self.export_wanted.emit(self.results.chosen))
        self.accesses.clicked.connect(lambda: self.accesses_wanted.emit(self.results.chosen))
        self.legal_hold.clicked.connect(self._ask_about_hold)
        self.setWindowTitle("Past calls")
        self.resize(1100, 560)

    def browse(self) -> None:
        theme.bring_up(self)
        self.query.setFocus()
        self._offer_actions()
        self.search()

    def forget(self) -> None:
        self.hide()
        self.query.clear()
        self.results.show_rows([])

    def search(self) -> None:
        filters: dict[str, str | int] = {"q": self.query.text(), "state": State.ENDED.value}
        try:
            for name, field, days in (("since", self.first_day, 0), ("before", self.last_day, 1)):
                if typed := field.text().strip():
                    day = date.fromisoformat(typed) + timedelta(days)
                    filters[name] = datetime.combine(day, time()).astimezone().isoformat()
        except (ValueError, OverflowError):
            self.tell(f"{typed[:20]} is not a date such as 2026-12-31")
        else:
            self._filters = filters
            self._load([])

    def tell(self, text: str, tone: str = "bad") -> None:
        self.status.say(theme.sentence(text), tone)

    def _load(self, newer: list[Call]) -> None:
        filters = self._filters
        page = filters | ({"before": newer[-1].started_at.isoformat()} if newer else {})

        def show(calls: list[Call]) -> None:
            if filters is self._filters:  # Else a later search has overtaken it.
                self.results.show_rows(
                    [*newer, *calls], lambda call: call is calls[0] if calls else False
                )
                self.older.setEnabled(len(calls) == PAGE)
                count = len(self.results.things)
                self.tell(f"{count or 'no'} call{'s' * (count != 1)}", "quiet")

        self.tell("searching…", "quiet")
        self._link.ask(lambda client: client.calls(**page, limit=PAGE), show, self.tell)

    def _offer_actions(self) -> None:
        call = self.results.chosen
        for each in (self.replay, self.export, self.legal_hold, self.accesses):
            theme.offer(each, "Choose a call" * (call is None))
        for each in (self.legal_hold, self.accesses):
            each.setVisible(self._link.is_supervisor)
        self.legal_hold.setText("Lift the hold…" if call and call.legal_hold else "Legal hold…")

    def _ask_about_hold(self) -> None:
        if (call := self.results.chosen) is None:
            return

        def show(changed: Call) -> None:
            calls = [changed if each.id == call.id else each for each in self.results.things]
            self.results.show_rows(calls, lambda each: each is changed)

        def send(reason: str | None) -> None:
            self._link.ask(lambda client: client.set_legal_hold(call.id, reason), show, self.tell)

        if call.legal_hold is None:
            Prompt(self, "Why must this call be kept?", "Place the hold", [], send)
        else:
            question = "Lift this hold? The call may then be deleted."
            Prompt(self, question, "Lift", [call.legal_hold], lambda _: send(None), editable=False)
