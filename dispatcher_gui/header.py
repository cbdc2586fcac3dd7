"""Who is calling and from where, with the buttons that take, pass on and end the call."""

import math

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QProgressBar, QVBoxLayout

from control_protocol.api import Call, State
from control_protocol.quality import Quality
from dispatcher_gui.quality import verdict
from dispatcher_gui.theme import Label, Panel, ServerClock, button, minutes, one_line, time_of_day

METER_RANGE_DB = 50


def alert_of(call: Call | None) -> tuple[str, str]:
    """What the call-taker must know about the state of the line, and its tone."""
    if call is None:
        return "", ""
    if call.needs_attention:
        return f"▲ {str(call.follow_up).capitalize()}: {call.end_reason}", "bad"
    if call.state is State.ENDED:
        return "", ""
    if call.contact == "lost":
        return "▲ Contact lost: the phone sends nothing and does not answer", "bad"
    if call.transferring_to:
        return f"Transferring to {call.transferring_to}; stay on until they answer", "caution"
    if call.state is State.HELD:
        return "The caller has put the call on hold", "caution"
    return "▲ Nothing is arriving from the phone" * (call.contact == "no_media"), "caution"


class Header(Panel):
    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._call: Call | None = None
        self.name = Label(role="title", shrinks=True)
        self.location = Label(role="large", shrinks=True)
        self.location.setWordWrap(True)
        self.location.setMaximumHeight(76)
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
        self.transfer, self.dismiss = button("Transfer…", "second"), button("Dealt with…", "second")
        self.call_back = button("Call back", "answer")
        self.alert, self.line = Label(role="large", shrinks=True), Label(role="badge")

        timing = QVBoxLayout()
        timing.setSpacing(2)
        timing.addWidget(self.timer, alignment=Qt.AlignmentFlag.AlignHCenter)
        timing.addWidget(self.level)
        top = QHBoxLayout()
        top.setSpacing(14)
        top.addWidget(self.name, 1)
        top.addLayout(timing)
        for action in (self.answer, self.transfer, self.hang_up, self.dismiss, self.call_back):
            top.addWidget(action)
        badges = QHBoxLayout()
        for badge in (self.simulated, self.account, self.sharing, self.line):
            badges.addWidget(badge)
        badges.addWidget(self.uri, 1)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(16, 10, 12, 12)
        layout.addLayout(top)
        layout.addWidget(self.alert)
        layout.addWidget(self.location)
        layout.addLayout(badges)

    def show_call(self, call: Call | None, busy: bool, earlier: Call | None = None) -> None:
        """`busy` means that the call-taker is on a call. `earlier` is the one being called back."""
        self._call = call
        live = call is not None and call.state is not State.ENDED
        ringing = call is not None and call.state is State.RINGING
        self.answer.setVisible(live and call is not None and call.answered_by is None)
        self.answer.setText("Answer" if ringing else "Take call")
        self.answer.setEnabled(not busy)
        self.answer.setToolTip("Hang up your own call first" if busy else "F2")
        self.hang_up.setVisible(live and (not ringing or bool(call and call.callback_of)))
        self.transfer.setVisible(live and not ringing)
        self.transfer.setEnabled(not (call and call.transferring_to))
        self.dismiss.setVisible(call is not None and call.needs_attention)
        self.call_back.setVisible(call is not None and not live)
        reachable = call is not None and bool(call.return_path or call.caller.account)
        self.call_back.setEnabled(reachable and not busy)
        why_not = "Hang up your own call first" if reachable else "The caller gave no address"
        self.call_back.setToolTip("" if self.call_back.isEnabled() else why_not)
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
        self.tick(0)

    def show_quality(self, quality: Quality | None) -> None:
        self.line.say(*verdict(quality if self._call and not self._call.ended_at else None))
        self.line.setVisible(bool(self.line.text()))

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
        self.sharing.say(f"Shares {device.sharing.label}" if device else "Phone has no controls")
        told = call.ended_at is None or call.needs_attention  # Then the alert gives the reason.
        self.uri.setText(one_line(call.caller.uri if told else f"Ended: {call.end_reason}"))

    def tick(self, level: float) -> None:
        if self._call is None:
            self.timer.clear()
            return
        until = self._call.ended_at or self._clock.now()
        self.timer.setText(minutes(max(0, (until - self._call.started_at).total_seconds())))
        self.level.setValue(max(0, round(METER_RANGE_DB + 20 * math.log10(level + 1e-9))))
