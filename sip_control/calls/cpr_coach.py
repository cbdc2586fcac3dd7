"""One call's arrest path: the two questions, CPR coaching, and the times that are judged.

Only a call-taker starts or stops the coaching. It waits for nothing: the beat begins at once, and
whatever is asked of the phones follows in the background.
"""

import itertools
from collections.abc import Callable
from typing import Any

from control_protocol import messages
from control_protocol.api import Call, Vital
from control_protocol.arrest import (
    BEAT_PER_MIN,
    AgeGroup,
    Arrest,
    Assessment,
    Cpr,
    Milestone,
    correction_for,
)
from control_protocol.cpr_script import CprScript
from sip_control.calls.conversation import Conversation
from sip_control.devices.roster import Phones
from sip_control.patient.alarms import Alarms
from sip_control.patient.compressions import Movement
from sip_control.records.errors import NotNow
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from sip_control.runtime.tasks import Tasks

_FALSE_START_S = 20


class Coach:
    def __init__(
        self,
        record: Record,
        tasks: Tasks,
        script: CprScript,
        phones: Phones,
        alarms: Alarms,
        conversation: Conversation,
        on_switched: Callable[[], None],
    ) -> None:
        """`on_switched` is told when the coaching has started or stopped, and sounds the beat."""
        self._record, self._tasks, self._script = record, tasks, script
        self._phones, self._alarms, self._conversation = phones, alarms, conversation
        self._on_switched = on_switched
        self._chosen_group: AgeGroup | None = None
        self._movement: Movement | None = None
        self._correction: messages.Correction | None = None
        self._serials = itertools.count(1)

    @property
    def _call(self) -> Call:
        return self._record.call

    def assess(self, answers: Assessment, by: str) -> None:
        """An answer that was left out stays as it is. Two noes start the coaching."""
        assessment = self._call.assessment.model_copy(update=answers.model_dump(exclude_unset=True))
        if assessment == self._call.assessment:
            return
        self._record.change(assessment=assessment)
        self._record.log("assessment", str(assessment), by=by, **assessment.model_dump())
        if assessment.means_arrest:
            self.start(by)
        elif assessment.is_complete:
            self._alarms.acknowledge_checks(by)
            self._withdraw_false_start(by)

    def start(self, by: str, age_group: AgeGroup | None = None) -> None:
        if self._call.cpr is not None:
            self.turn_to(by, age_group)
            return
        self._chosen_group = age_group or self._chosen_group
        earlier, at, group = self._call.arrest, now(), self._age_group
        arrest = (earlier or Arrest(recognised_at=at)).model_copy(update={"stopped_at": None})
        cpr = Cpr(started_at=at, **self._step(group, 0))
        self._record.change(cpr=cpr, arrest=arrest)
        self._on_switched()
        if earlier is None:
            self._log_milestone(arrest.milestones(self._call.started_at)[0], "recognised", by=by)
        text = f"{by} started CPR coaching ({group})"
        self._record.log("cpr", text, what="started", by=by, words=cpr.words)
        self._alarms.acknowledge_checks(by)
        self._movement = Movement(self._record.add_vital)
        self._show()
        self._free_the_hands(by)

    def turn_to(self, by: str, age_group: AgeGroup | None = None, step: int | None = None) -> None:
        """Another age group begins at its first step, unless a step is named."""
        cpr = self._running()
        group = age_group or cpr.age_group
        if step is None:
            step = cpr.step if group == cpr.age_group else 0
        turned = cpr.model_copy(update=self._step(group, step))
        self._chosen_group = age_group or self._chosen_group
        if turned != cpr:
            self._record.change(cpr=turned)
            text = f"CPR step {step + 1} of {turned.steps} ({group})"
            self._record.log("cpr", text, what="step", by=by, words=turned.words)
            self._show()

    def follow_age(self, by: str) -> None:
        """The patient has been described. A group that the call-taker chose by name stands."""
        if self._call.cpr is not None and self._chosen_group is None:
            self.turn_to(by, self._age_group)
            self._chosen_group = None

    def note_first_compression(self, source: str) -> None:
        """`source` is a call-taker, or the kind of sensor that showed it. Only the first counts."""
        self._running()
        if (arrest := self._call.arrest) is not None and arrest.first_compression_at is None:
            arrest = arrest.model_copy(update={"first_compression_at": now()})
            self._record.change(arrest=arrest)
            milestone = arrest.milestones(self._call.started_at)[1]
            self._log_milestone(milestone, "first_compression", source=source)

    def stop(self, by: str) -> None:
        """The answers are cleared, since whatever stopped it calls for the questions again."""
        if self._call.cpr is None or self._call.arrest is None:
            return
        arrest = self._call.arrest.model_copy(update={"stopped_at": now()})
        self._record.change(cpr=None, arrest=arrest, assessment=Assessment())
        self._on_switched()
        self._record.log("cpr", f"{by} stopped CPR coaching", what="stopped", by=by)
        self._alarms.end_compressions_alarm("The pause is no longer timed")
        self.close()
        self._show()

    def watch(self, vital: Vital) -> None:
        """Passes each reading to the alarms, and acts on what it means for an arrest."""
        if vital.sign == "compressions" and self._call.cpr is None:
            return
        before = {alarm.id for alarm in self._call.alarms}
        self._alarms.watch(vital)
        is_alarming = any(a.check_patient and a.id not in before for a in self._call.alarms)
        # A yes is out of date now. A lone no is kept: the second may be on its way.
        if is_alarming and True in self._call.assessment.model_dump().values():
            self._record.change(assessment=Assessment())
        if vital.sign == "compressions":
            if vital.value is not None:
                self.note_first_compression(vital.method)
            if (correction := correction_for(vital)) != self._correction:
                self._correction = correction
                self._show()

    def close(self) -> None:
        if self._movement is not None:
            self._movement.stop()
        self._movement = self._correction = None

    @property
    def _age_group(self) -> AgeGroup:
        return self._chosen_group or self._script.age_group(self._call.patient.age_years)

    def _running(self) -> Cpr:
        if self._call.cpr is None:
            raise NotNow("CPR coaching is not running")
        return self._call.cpr

    def _step(self, group: AgeGroup, step: int) -> dict[str, Any]:
        if step >= len(steps := self._script.steps(group)):
            raise NotNow(f"the {group}'s steps run from 0 to {len(steps) - 1}")
        return {"age_group": group, "step": step, "steps": len(steps), "words": steps[step]}

    def _show(self) -> None:
        coaching = messages.Coaching(serial=next(self._serials), on=False)
        if (cpr := self._call.cpr) is not None:
            shown = {"per_min": BEAT_PER_MIN, "words": cpr.words, "correction": self._correction}
            coaching = coaching.model_copy(update={"on": True, **shown})
        self._phones.show_cpr(coaching, self._movement)

    def _free_the_hands(self, by: str) -> None:
        """The loudspeaker is left alone for a caller who writes, and so may be hiding."""
        own = self._phones.own
        is_at_the_ear = own.device is not None and own.device.values.get("speaker") is False
        if is_at_the_ear and not self._conversation.is_in_use:
            self._tasks.start(own.control("speaker", True, by))
        for phone in self._phones.all.values():
            phone.video.ask_for_keyframe()
            if phone.vitals.what != "off":
                self._tasks.start(phone.control("measure", "off", by))

    def _withdraw_false_start(self, by: str) -> None:
        """A slip of the hand must not tell the crew, or the figures, of an arrest."""
        arrest = self._call.arrest
        if arrest is None or arrest.stopped_at is None or arrest.first_compression_at is not None:
            return
        if (arrest.stopped_at - arrest.recognised_at).total_seconds() < _FALSE_START_S:
            self._record.change(arrest=None)
            text = "Not counted as an arrest: coaching was stopped at once, and an answer is yes"
            self._record.log("cpr", text, what="withdrawn", by=by)

    def _log_milestone(self, milestone: Milestone, what: str, **more: str) -> None:
        text = f"{milestone}, from {more['source']}" if "source" in more else str(milestone)
        times = {"after_s": milestone.after_s, "goal_s": milestone.goal_s}
        self._record.log("cpr", text, what=what, **times, **more)
