"""CPR coaching: the words to say, the clock, the beat, and how fast the caller is pushing."""

from typing import get_args

from PyQt6.QtCore import QPointF, Qt, QTimer
from PyQt6.QtGui import QColor, QPainter, QPaintEvent
from PyQt6.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from control_protocol.api import Call, Vital
from control_protocol.arrest import BEAT_PER_MIN, AgeGroup, Cpr, Milestone, correction_for
from control_protocol.cpr_script import CprScript
from dispatcher_gui.patient.vital_tile import NO_NUMBER, STALE_S
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, Panel, ServerClock, button

GROUP_KEY = "Shift+F6"

_FRAME_MS = 30
_VERDICTS = {"slow": "▲ FASTER", "fast": "▼ SLOWER", None: "Good pace"}


class _BeatLamp(QWidget):
    """It swells as each beep leaves the server, so that the call-taker can count along."""

    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self.cpr: Cpr | None = None
        self._clock = clock
        self._timer = QTimer(self)
        self._timer.timeout.connect(self.update)
        self.setFixedSize(40, 40)

    def follow(self, cpr: Cpr | None) -> None:
        self.cpr = cpr
        if cpr is None:
            self._timer.stop()
        elif not self._timer.isActive():
            self._timer.start(_FRAME_MS)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if self.cpr is None:
            return
        phase = self._clock.since_s(self.cpr.started_at) * BEAT_PER_MIN / 60 % 1
        radius = 7 + 12 * max(0, 1 - 2 * phase)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(theme.BLUE))
            painter.drawEllipse(QPointF(20, 20), radius, radius)


class CprPanel(QWidget):
    def __init__(self, clock: ServerClock) -> None:
        super().__init__()
        self._clock = clock
        self._shown: tuple[Call, CprScript] | None = None
        self._newest: Vital | None = None
        self.step, self.words = Label(role="heading", shrinks=True), Label(role="say", shrinks=True)
        self.source = Label(role="small", shrinks=True)
        self.groups = {group: button(group.capitalize(), "small") for group in get_args(AgeGroup)}
        self.back, self.next = button("Back", "small"), button("Next step  F11", "second")
        self.send, self.stop = button("Send as text", "small"), button("Stop  Alt+Z", "small")
        self.dispatch = button("▲ Dispatch help now  F10", "urgent")
        self.dispatch.setProperty("key", "F10")
        self.pushing = button("Mark the first push  Alt+J", "small")
        self.time, self.rate = Label(role="figure"), Label(NO_NUMBER, "figure")
        self.verdict, self.advice = Label(role="heading"), Label(shrinks=True)
        self.milestones = [Label(role="small", shrinks=True) for _ in range(2)]
        self._lamp = _BeatLamp(clock)
        for sentence in (self.words, self.advice):
            sentence.setWordWrap(True)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(8)
        layout.addWidget(self._lay_out_words(), 1)
        layout.addWidget(self._lay_out_figures())

    def _lay_out_words(self) -> Panel:
        panel, top, bottom = Panel(), QHBoxLayout(), QHBoxLayout()
        theme.set_tone(panel, "say")
        top.addWidget(self.step, 1)
        for each in self.groups.values():
            each.setCheckable(True)
            each.setProperty("key", GROUP_KEY)
            top.addWidget(each)
        for each in (self.next, self.back, self.send):
            bottom.addWidget(each)
        bottom.addStretch()
        bottom.addWidget(self.dispatch)
        column = QVBoxLayout(panel)
        column.setContentsMargins(14, 6, 9, 4)
        column.setSpacing(3)
        column.addLayout(top)
        column.addWidget(self.words, 1)
        column.addLayout(bottom)
        column.addWidget(self.source)
        return panel

    def _lay_out_figures(self) -> Panel:
        """Stop stands where no button of the questions does, so a double click cannot reach it."""
        self._figures = panel = Panel()
        top, numbers, beside = QHBoxLayout(), QHBoxLayout(), QVBoxLayout()
        top.addWidget(Label(f"CPR, BEAT {BEAT_PER_MIN} A MINUTE", "heading"), 1)
        top.addWidget(self.stop)
        beside.setSpacing(0)
        beside.addWidget(self.verdict)
        beside.addWidget(Label("pushes/min", "muted"))
        for part in (self._lamp, self.time):
            numbers.addWidget(part)
        numbers.addStretch()
        numbers.addWidget(self.rate)
        numbers.addSpacing(6)
        numbers.addLayout(beside)
        column = QVBoxLayout(panel)
        column.setContentsMargins(9, 6, 9, 6)
        column.setSpacing(3)
        column.addLayout(top)
        column.addLayout(numbers)
        column.addWidget(self.advice, 1)
        for line in self.milestones:
            column.addWidget(line)
        column.addWidget(self.pushing, alignment=Qt.AlignmentFlag.AlignLeft)
        panel.setFixedWidth(370)
        return panel

    def clear(self) -> None:
        self._newest = None

    def add(self, vitals: list[Vital]) -> None:
        known = [v for v in (self._newest, *vitals) if v and v.sign == "compressions"]
        self._newest = max(known, key=lambda vital: vital.at, default=None)
        self.tick()

    def show_call(self, call: Call | None, script: CprScript, locked: str) -> None:
        cpr = call.cpr if call else None
        self._lamp.follow(cpr)
        self._shown = (call, script) if call and cpr else None
        if call is None or cpr is None:
            return
        self.step.setText(f"SAY: STEP {cpr.step + 1} OF {cpr.steps}")
        self.words.setText(cpr.words)
        self.source.say(script.source, "quiet")
        for group, each in self.groups.items():
            each.setChecked(group == cpr.age_group)
        for each in (*self.groups.values(), self.send, self.stop, self.dispatch, self.pushing):
            theme.offer(each, locked)
        theme.offer(self.back, locked or "This is the first step" * (cpr.step == 0))
        theme.offer(self.next, locked or "This is the last step" * (cpr.step == cpr.steps - 1))
        self.dispatch.setVisible(not (call.dispatch and call.dispatch.services))
        if call.arrest is not None:
            self.pushing.setVisible(call.arrest.first_compression_at is None)
            milestones = call.arrest.milestones(call.started_at)
            for label, milestone in zip(self.milestones, milestones, strict=True):
                label.say(*_describe(milestone))
        self.tick()

    def tick(self) -> None:
        if self._shown is None or (cpr := self._shown[0].cpr) is None:
            return
        self.time.setText(theme.minutes(self._clock.since_s(cpr.started_at)))
        newest = self._newest
        if newest is None or self._clock.since_s(newest.at) > STALE_S:
            self._show_rate(NO_NUMBER, "", "The pace is not being read: have them count out loud")
            return
        correction = correction_for(newest)
        say = f"Say: {getattr(self._shown[1].corrections, correction)}" if correction else ""
        if newest.value is not None:
            advice, tone = say or f"From the {newest.method}", "caution" if say else "good"
            self._show_rate(f"{newest.value:.0f}", _VERDICTS[correction], advice, tone)
        elif (pause_s := newest.details.get("pause_s")) is not None:
            tone = "bad" if say else "caution"
            self._show_rate(NO_NUMBER, f"PAUSED {pause_s} S", say or "No push is seen", tone)
        else:
            self._show_rate(NO_NUMBER, "", theme.sentence(newest.reason or ""))

    def _show_rate(self, figure: str, verdict: str, advice: str, tone: str = "quiet") -> None:
        self.rate.say(figure[:3], tone)
        self.verdict.say(verdict[:13].upper(), tone)
        self.advice.say(theme.one_line(advice)[:130], tone)
        theme.set_tone(self._figures, "bad" * (tone == "bad"))


def _describe(milestone: Milestone) -> tuple[str, str]:
    """With its tone."""
    goal = f"(goal {theme.minutes(milestone.goal_s)})"
    if milestone.after_s is None:
        return f"{milestone.name} not yet {goal}", "caution"
    when = theme.minutes(round(milestone.after_s))
    return f"{milestone.name} at {when} {goal}", "caution" if milestone.is_late else "quiet"
