"""How quickly calls are answered and CPR is begun, against the published standards."""

import statistics
from collections.abc import Collection, Sequence
from datetime import datetime

from control_protocol.api import Call
from control_protocol.arrest import Milestone
from control_protocol.centre import ANSWER_TARGETS, Answered, ArrestGoal, Statistics
from sip_control.store.archive import Wait


def summarise(
    waits: Collection[Wait],
    since: datetime,
    before: datetime,
    now: datetime,
    arrests: Collection[Call] = (),
) -> Statistics:
    """A caller who gave up counts against the centre, however soon they did."""
    answered_s = [(w.taken_at - w.started_at).total_seconds() for w in waits if w.taken_at]
    waiting_s = [
        (now - w.started_at).total_seconds() for w in waits if not (w.taken_at or w.ended_at)
    ]
    gave_up_s = [
        (w.ended_at - w.started_at).total_seconds() for w in waits if w.ended_at and not w.taken_at
    ]

    def against(within_s: int, target: float) -> Answered:
        in_time = sum(wait_s <= within_s for wait_s in answered_s)
        decided = len(waits) - sum(wait_s <= within_s for wait_s in waiting_s)
        share = in_time / decided if decided else None
        return Answered(within_s=within_s, target=target, answered=in_time, of=decided, share=share)

    return Statistics(
        since=since,
        before=before,
        calls=len(waits),
        answered=len(answered_s),
        unanswered=len(gave_up_s),
        waiting=len(waiting_s),
        median_wait_s=statistics.median(answered_s) if answered_s else None,
        longest_wait_s=max([*answered_s, *waiting_s, *gave_up_s], default=None),
        targets=[against(*target) for target in ANSWER_TARGETS.items()],
        arrests=len(arrests),
        arrest_goals=[
            _against_goal(each)
            for each in zip(
                *(c.arrest.milestones(c.started_at) for c in arrests if c.arrest), strict=True
            )
        ],
    )


def _against_goal(milestones: Sequence[Milestone]) -> ArrestGoal:
    """Of one milestone, in each of the arrests."""
    times_s = [each.after_s for each in milestones if each.after_s is not None]
    return ArrestGoal(
        name=milestones[0].name,
        within_s=milestones[0].goal_s,
        met=len(times_s) - sum(each.is_late for each in milestones),
        recorded=len(times_s),
        median_s=statistics.median(times_s) if times_s else None,
    )
