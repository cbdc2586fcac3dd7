"""Who is calling and from where, with the buttons that take, pass on and end the call."""

import math

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout

from control_protocol.api import Call, State
from control_protocol.patient import Patient
from control_protocol.quality import Quality
from dispatcher_gui.connection.shift import Shift
from dispatcher_gui.panels.quality import verdict
from dispatcher_gui.widgets.theme import (
    Label,
    Panel,
    ServerClock,
    button,
    minutes,
    offer,
    one_line,
    time_of_day,
)

METER_RANGE_DB = 50


def alert_of(call: Call | None) -> tuple[str, str]:
    """What the call-taker must know about the state of the line, and its tone."""
    if call is None:
        return "", ""
    if call.alert is not None:
        return f"▲ {call.alert.headline}", "bad" if call.needs_attention else "quiet"
    if call.needs_attention:
        return f"▲ {str(call.follow_up).capitalize()}: {call.end_reason}", "bad"
    if call.state is State.ENDED:
        return "", ""
    if call.contact == "lost":
        return "▲ Contact lost: the phone sends nothing and does not answer", "bad"
    if call.transferring_to:
        return f"Transferring to {call.transferring_to}; stay on until they answer", "caution"
    if call.returned_at:
        return "▲ Its call-taker has gone. The caller is still on the line", "bad"
    if call.offered_to:
        return f"{call.answered_by or 'Someone'} is handing over to {call.offered_to}", "caution"
    if call.held_by:
        hears = "hears only the beat" if call.cpr else "cannot hear you"
        return f"On hold by {call.held_by}: the caller {hears}", "caution"
    if call.state is State.HELD:
        return "The caller has put the call on hold", "caution"
    if (phone := call.steered_phone) and not phone.connected:
        return f"▲ {phone.label} has lost its connection", "caution"
    if call.contact == "no_media":
        return "▲ No sound is arriving from the phone", "caution"
    return f"{', '.join(dict.fromkeys(call.listeners))} is listening in" * bool(
        call.listeners
    ), "quiet"


class Header(Panel):
    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._call: Call | None = None
        self.name = Label(role="title", shrinks=True)
        self.location = Label(role="large", shrinks=True)
        self.location.setWordWrap(True)
        self.location.setMaximumHeight(50)
        self.location.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.account, self.sharing, self.simulated = (Label(role="badge") for _ in range(3))
        self.uri = Label(role="muted", shrinks=True)
        self.timer = Label(role="title")
        self.level = QProgressBar()
        self.level.setRange(0, METER_RANGE_DB)
        self.level.setTextVisible(False)
        self.level.setFixedWidth(80)
        self.level.setToolTip("The caller's voice")
        self.answer, self.hang_up = button("Answer", "answer"), button("Hang up", "hangup")
        self.dispatch, self.dismiss = button("Dispatch…", "second"), button("Dealt with…", "second")
        self.hold, self.hand_over, self.age = (button("", "small") for _ in range(3))
        self.transfer, self.take_over = button("Transfer…", "small"), button("Take over", "small")
        self.replay, self.export = button("Replay", "small"), button("Export…", "small")
        self.listen, self.sent = button("Listen in", "small"), Label(role="small", shrinks=True)
        self.listen.setCheckable(True)
        self.invite = button("Link…", "small")
        self.cpr, self.ask = button("CPR", "second"), button("Ask", "small")
        self.answer.setProperty("key", "F2")
        self.cpr.setProperty("key", "F12")
        self.call_back = button("Call back", "answer")
        self.alert, self.line = Label(role="large", shrinks=True), Label(role="badge")

        timing = QVBoxLayout()
        timing.setSpacing(0)
        timing.addWidget(self.timer, alignment=Qt.AlignmentFlag.AlignHCenter)
        timing.addWidget(self.level)
        top = QHBoxLayout()
        top.setSpacing(10)
        top.addWidget(self.name, 1)
        top.addLayout(timing)
        for action in (
            self.cpr,
            self.dispatch,
            self.answer,
            self.hang_up,
            self.dismiss,
            self.call_back,
        ):
            top.addWidget(action)
        badges = QHBoxLayout()
        for badge in (self.simulated, self.account, self.sharing, self.line):
            badges.addWidget(badge)
        badges.addWidget(self.uri, 1)
        layout = QVBoxLayout(self)
        more = QHBoxLayout()
        more.setSpacing(4)
        passing_on = (self.hold, self.hand_over, self.transfer, self.listen, self.take_over)
        for action in (self.ask, self.invite, self.age, *passing_on, self.replay, self.export):
            more.addWidget(action)
        more.addWidget(self.sent, 1)
        layout.setContentsMargins(14, 6, 9, 8)
        layout.setSpacing(5)
        layout.addLayout(top)
        layout.addWidget(self.alert)
        layout.addWidget(self.location)
        layout.addLayout(badges)
        layout.addLayout(more)

    def show_call(
        self, call: Call | None, busy: bool, earlier: Call | None = None, shift: Shift | None = None
    ) -> None:
        """`busy` means that the call-taker is on a call. `earlier` is the one being called back."""
        self._call = call
        live = call is not None and call.state is not State.ENDED
        ringing = call is not None and call.state is State.RINGING
        self._offer_actions(call, busy, shift or Shift())
        sent = call and call.dispatch and one_line(f"✓ Dispatched {call.dispatch}")
        self.sent.say(sent or "", "good")
        alert, tone = alert_of(call)
        self.alert.say(one_line(alert), tone)
        self.alert.setVisible(bool(alert))
        self.level.setVisible(live and not ringing)
        self.account.setVisible(call is not None)
        self.sharing.setVisible(live and not ringing)
        self.simulated.setVisible(bool(call and call.device and call.device.simulated))
        self.simulated.say("SIMULATED", "caution")
        if call is None:
            self.name.say("No call", "quiet")
            self.location.say("A new call will appear here.", "quiet")
            self.uri.clear()
        else:
            self._describe(call, earlier)
        self._show_time()

    def show_quality(self, quality: Quality | None) -> None:
        self.line.say(*verdict(quality if self._call and not self._call.ended_at else None))
        self.line.setVisible(bool(self.line.text()))

    def _offer_actions(self, call: Call | None, busy: bool, shift: Shift) -> None:
        if call is None:
            for action in self.findChildren(QPushButton):
                action.hide()
            return
        locked, ended, going = (
            shift.why_locked(call),
            call.ended_at is not None,
            call.is_in_progress,
        )
        is_others = going and call.answered_by not in (None, shift.user)
        is_offered, my_own = call.offered_to == shift.user, "Hold or end your own call first" * busy
        unreachable = "The caller gave no address" * (not (call.return_path or call.caller.account))
        may_listen = is_others and shift.is_supervisor
        for action, is_shown, why_not in (
            (self.answer, shift.is_for_me(call), my_own),
            (self.hang_up, not ended and not call.is_waiting and not is_offered, locked),
            (self.dismiss, call.needs_attention, ""),
            (self.call_back, ended, unreachable or my_own),
            (self.dispatch, True, locked),
            (self.cpr, going, locked or "CPR is being coached" * bool(call.cpr)),
            (self.ask, going and not is_others, "CPR is being coached" * bool(call.cpr)),
            (self.age, going, locked),
            (self.invite, going, locked),
            (self.hold, going and bool(call.answered_by), locked or my_own * bool(call.held_by)),
            (self.hand_over, going and bool(call.answered_by), "" if is_offered else locked),
            (self.transfer, going, locked or "Under way" * bool(call.transferring_to)),
            (self.listen, may_listen, my_own),
            (self.take_over, may_listen, my_own),
            (self.replay, ended and call.alert is None, my_own),
            (self.export, not call.is_waiting, ""),
        ):
            action.setVisible(is_shown)
            offer(action, why_not)
        self.listen.setChecked(self.listen.isChecked() and may_listen and not busy)
        self.answer.setText("Answer" if call.is_waiting else "Take call")
        self.hold.setText("Resume" if call.held_by else "Hold")
        offering = "Decline" if is_offered else "Call it off"
        self.hand_over.setText(offering if call.offered_to else "Hand over…")
        age = Patient(age_years=call.patient.age_years)
        self.age.setText("Age…" if age.age_years is None else f"Age: {age}")

    def _describe(self, call: Call, earlier: Call | None) -> None:
        self.name.say(one_line(call.caller.label))
        if call.location is None and earlier is not None and earlier.location is not None:
            where = f"At {time_of_day(earlier.started_at)[:5]} they were at {earlier.location}"
            self.location.say(one_line(where), "caution")
        elif call.location is None:
            self.location.say("No location: ask where they are", "caution")
        else:
            self.location.say(one_line(str(call.location)))
        if call.caller.registered:
            self.account.say(f"Registered: {call.caller.account}", "good")
        else:
            self.account.say("Not a registered account", "quiet")
        device = call.device
        self.sharing.say(f"Shares {device.shares}" if device else "Phone has no controls")
        told = call.ended_at is None or call.needs_attention  # Then the alert gives the reason.
        self.uri.setText(one_line(call.caller.uri if told else f"Ended: {call.end_reason}"))

    def tick(self, level: float) -> None:
        self._show_time()
        if self._call is not None and self._call.contact != "ok":
            level = 0
        self.level.setValue(max(0, round(METER_RANGE_DB + 20 * math.log10(level + 1e-9))))

    def _show_time(self) -> None:
        if self._call is None:
            self.timer.clear()
            return
        until = self._call.ended_at or self._clock.now()
        self.timer.setText(minutes(max(0, (until - self._call.started_at).total_seconds())))
