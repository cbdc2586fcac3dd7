"""Raising an alarm at a sign of cardiac arrest, or when good readings stay out of range."""

import itertools
from collections import defaultdict, deque
from datetime import datetime
from typing import Literal

from control_protocol import arrest, patient, ranges
from control_protocol.api import Alarm, Vital
from sip_control.records.errors import NotNow
from sip_control.records.record import Record

IN_A_ROW = 3
STALE_S = 10  # Readings further apart than this are not in a row.
WORSE = 0.2  # An acknowledged alarm sounds again when the sign has moved this much further.

#: Pressure is too rough an estimate to raise an alarm.
_SIGNS = (
    "pulse",
    "heart_sounds",
    "breathing",
    "heart_rate",
    "spo2",
    "temperature",
    "cuff_pressure",
)

_WORSE_BY = {"spo2": 4, "temperature": 1}  # For which a fifth would be far too much.

_Kind = Literal["low", "high"]


class Alarms:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._ids = itertools.count(1)
        self._recent: defaultdict[str, deque[Vital]] = defaultdict(lambda: deque(maxlen=IN_A_ROW))
        self._raised_by: dict[str, float] = {}
        self._danger_seen_at: dict[str, datetime] = {}

    def watch(self, vital: Vital) -> None:
        if vital.sign == "blinks":
            self._watch_eyes(vital)
        elif vital.sign == "compressions":
            self._watch_compressions(vital)
        elif danger := ranges.danger(vital):
            self._watch_danger(vital, danger)
        elif (
            vital.sign in _SIGNS
            and vital.value is not None
            and vital.quality >= ranges.GOOD_QUALITY
        ):
            self._watch_range(vital)

    def _watch_range(self, vital: Vital) -> None:
        recent = self._recent[vital.sign]
        if recent and (vital.at - recent[-1].at).total_seconds() > STALE_S:
            recent.clear()
        recent.extend([vital] * (IN_A_ROW if ranges.is_spot(vital) else 1))
        normal = ranges.normal(vital.sign, self._record.call.patient.age_years)
        assert normal is not None
        kinds = {normal.judge(each.value) for each in recent if each.value is not None}
        if len(recent) < IN_A_ROW or len(kinds) > 1:
            return
        kind = kinds.pop()
        going = self._going(vital.sign)
        if kind is None and going is not None:
            if not any(map(ranges.is_uneven, recent)):
                self._pass(going, f"{ranges.label(vital.sign)} is back in its range")
        elif kind is not None and (going is None or going.kind != kind or self._is_worse(going)):
            self._raise(vital, kind, normal)

    def acknowledge(self, alarm_id: int, by: str) -> None:
        if (alarm := next((a for a in self._alarms if a.id == alarm_id), None)) is None:
            raise NotNow("that alarm is over, or a newer one has taken its place")
        if alarm.acknowledged_by is None:
            self._put(alarm.model_copy(update={"acknowledged_by": by}))
            self._log(f"{by} acknowledged: {alarm.text}", alarm, "acknowledged", by=by)

    def acknowledge_checks(self, by: str) -> None:
        """The patient has been checked, which is what these alarms ask for."""
        for alarm in [alarm for alarm in self._alarms if alarm.check_patient]:
            self.acknowledge(alarm.id, by)

    def end_compressions_alarm(self, why: str) -> None:
        """It needs no acknowledging once it is over: the call-taker is busy coaching."""
        if (going := self._going("compressions")) is not None:
            self._record.change(alarms=[alarm for alarm in self._alarms if alarm is not going])
            self._log(why, going, "passed")

    @property
    def _alarms(self) -> list[Alarm]:
        return self._record.call.alarms

    def _going(self, sign: str) -> Alarm | None:
        return next((a for a in self._alarms if a.sign == sign and not a.passed), None)

    def _watch_eyes(self, vital: Vital) -> None:
        """A face that leaves the picture neither raises the alarm nor ends it."""
        if (going := self._going(vital.sign)) is None and ranges.are_eyes_closed(vital):
            self._sound(vital, "pause", "The eyes are staying closed: check the patient", True)
        elif going is not None and vital.details.get("eyes") == "open":
            self._pass(going, "The eyes are open again")

    def _watch_danger(self, vital: Vital, danger: str) -> None:
        """At the first such reading. A phone on a table gives one too, but asking costs little."""
        seen_at, self._danger_seen_at[danger] = self._danger_seen_at.get(danger), vital.at
        self._recent[vital.sign].clear()
        is_fresh = seen_at is None or (vital.at - seen_at).total_seconds() > STALE_S
        if is_fresh or (going := self._going(vital.sign)) is None or not going.check_patient:
            self._sound(vital, "pause", f"{danger}: check the patient", True)

    def _watch_compressions(self, vital: Vital) -> None:
        if vital.value is not None:
            self.end_compressions_alarm("Compressions have resumed")
        elif arrest.correction_for(vital) == "paused" and self._going(vital.sign) is None:
            self._sound(vital, "pause", f"Compressions have paused for over {arrest.MAX_PAUSE_S} s")

    def _is_worse(self, going: Alarm) -> bool:
        if going.acknowledged_by is None or going.kind == "pause":
            return False
        then, way = self._raised_by[going.sign], 1 if going.kind == "high" else -1
        step = _WORSE_BY.get(going.sign, WORSE * then)
        return all(way * ((v.value or 0) - then) > step for v in self._recent[going.sign])

    def _raise(self, vital: Vital, kind: _Kind, normal: ranges.Normal) -> None:
        assert vital.value is not None
        self._raised_by[vital.sign] = vital.value
        name = "Heart rate" if vital.sign == "heart_sounds" else ranges.label(vital.sign)
        text = f"{name} {kind}: {patient.figure(vital)} {vital.unit[:8]} (normal {normal})"
        self._sound(vital, kind, text + "; uneven, and may be faster" * ranges.is_uneven(vital))

    def _sound(
        self, vital: Vital, kind: _Kind | Literal["pause"], text: str, check_patient: bool = False
    ) -> None:
        alarm = Alarm(
            id=next(self._ids),
            sign=vital.sign,
            kind=kind,
            text=text,
            at=vital.at,
            check_patient=check_patient,
        )
        self._put(alarm)
        self._log(f"Alarm: {text}", alarm, "raised", value=vital.value)

    def _pass(self, going: Alarm, text: str) -> None:
        self._put(going.model_copy(update={"passed": True}))
        self._log(text, going, "passed")

    def _put(self, alarm: Alarm) -> None:
        """In place of its sign's other alarm."""
        others = [other for other in self._alarms if other.sign != alarm.sign]
        is_over = alarm.passed and alarm.acknowledged_by is not None
        self._record.change(alarms=others if is_over else [*others, alarm])

    def _log(self, text: str, alarm: Alarm, what: str, **more: object) -> None:
        self._record.log("alarm", text, alarm_id=alarm.id, sign=alarm.sign, what=what, **more)
