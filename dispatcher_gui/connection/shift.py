"""The calls that a console knows of, and what each is to its call-taker. No Qt here."""

from dataclasses import dataclass, field

from control_protocol.api import Alarm, Call, State

RECENT_CALLS = 30


def _progress(call: Call) -> tuple[bool, bool]:
    return call.state is State.ENDED, call.dealt_with_by is not None


@dataclass
class Shift:
    user: str = ""
    is_supervisor: bool = False
    calls: dict[str, Call] = field(default_factory=dict)

    def update(self, call: Call, keep: str | None) -> bool:
        """False for stale news: the feed and the list of recent calls overlap."""
        if call.id in self.calls and _progress(call) < _progress(self.calls[call.id]):
            return False
        self.calls[call.id] = call
        ended = (c for c in self.calls.values() if c.state is State.ENDED and c.id != keep)
        settled = (c for c in ended if not c.needs_attention)
        for old in sorted(settled, key=lambda c: c.started_at)[:-RECENT_CALLS]:
            del self.calls[old.id]
        return True

    @property
    def mine(self) -> list[Call]:
        live = (call for call in self.calls.values() if call.state is not State.ENDED)
        return [call for call in live if call.answered_by == self.user]

    @property
    def has_severe_alert(self) -> bool:
        alerts = (call.alert for call in self.calls.values() if call.alert and call.needs_attention)
        return any(alert.severity in ("Extreme", "Severe") for alert in alerts)

    @property
    def is_busy(self) -> bool:
        """On a call, or calling someone back. A call on hold leaves one free for another."""
        return any(not call.held_by and not call.second_phone_of for call in self.mine)

    def is_for_me(self, call: Call) -> bool:
        """Whether it is there to be answered."""
        is_live = call.state is not State.ENDED
        return is_live and (call.answered_by is None or call.offered_to == self.user)

    @property
    def waiting(self) -> list[Call]:
        """In the order in which to answer them."""
        calls = (c for c in self.calls.values() if c.is_waiting or c.offered_to == self.user)
        return sorted(calls, key=lambda call: (call.answered_at is None, call.started_at))

    def why_locked(self, call: Call | None) -> str:
        """Why this call-taker may not steer the call; empty if they may."""
        if call is None or call.answered_by in (None, self.user) or self.is_supervisor:
            return ""
        return f"{call.answered_by} {'had' if call.ended_at else 'has'} this call"

    def line(self, *wanted: str | None) -> str | None:
        """The call that the headset is on: the first of `wanted` that can be, or else any."""
        open_ones = {c.id: c for c in self.mine if c.is_in_progress and not c.held_by}
        firsts = (call.id for call in open_ones.values() if not call.second_phone_of)
        return next((call_id for call_id in (*wanted, *firsts) if call_id in open_ones), None)

    def alarms(self, selected: str | None) -> list[tuple[Call, Alarm]]:
        """Unacknowledged, of one's own calls and then of the one in view; arrest comes first."""
        calls = {call.id: call for call in self.mine}
        calls |= {selected: self.calls[selected]} if selected in self.calls and selected else {}
        alarms = [(call, alarm) for call in calls.values() for alarm in call.new_alarms]
        return sorted(alarms, key=lambda pair: not pair[1].check_patient)
