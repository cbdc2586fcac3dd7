"""A second phone, on the same call or one of its own, that lends its sensors to the patient."""

import asyncio
import math

from control_protocol.api import State
from sip_control.patient.vitals import Vitals
from sip_control.runtime.tasks import Tasks

INTERVAL_S = 1.0

#: While the first phone films a finger, the second listens. Breathing is felt by both.
_HELPS_BY = {"pressure": "heart_sounds", "breathing": "breathing"}


class Pairing:
    def __init__(self, first: Vitals, second: Vitals, by: str, tasks: Tasks) -> None:
        self.first, self.second = first, second
        self._by, self._tasks, self._helping_by = by, tasks, "off"
        ours, theirs = first.record, second.record
        if ours is theirs:
            ours.log("second_phone", f"Second phone: {second.phone.label}", by=by)
        else:
            ours.change(second_phone=theirs.call.id)
            theirs.change(second_phone_of=ours.call.id)
            ours.log("second_phone", f"Second phone: {theirs.call.caller.label}", by=by)
            theirs.log("second_phone", f"Second phone for {ours.call.caller.label}", by=by)
        self._keeping = tasks.start(self._keep_in_step())
        first.join(self)
        second.join(self)

    @property
    def ahead_s(self) -> float | None:
        """How far the second phone's clock is ahead of the first's."""
        first_s, second_s = self.first.clock.ahead_s, self.second.clock.ahead_s
        return None if first_s is None or second_s is None else second_s - first_s

    @property
    def clock_error_ms(self) -> float:
        """At worst."""
        errors_s = (phone.clock.worst_error_s for phone in (self.first, self.second))
        return 1000 * sum(math.inf if error_s is None else error_s for error_s in errors_s)

    def end(self) -> None:
        self._keeping.cancel()
        self._tasks.start(self._help_by("off"))
        self.first.record.change(second_phone=None)
        self.second.record.change(second_phone_of=None)
        for record in dict.fromkeys((self.first.record, self.second.record)):
            record.log("second_phone", "The two phones are no longer paired")
        for phone in (self.first, self.second):
            phone.join(None)

    async def _keep_in_step(self) -> None:
        while True:
            device, wanted = self.second.phone.device, _HELPS_BY.get(self.first.what, "off")
            if device is not None and self.first.phone.device is not None:
                await self._help_by(
                    "off" if wanted == "breathing" and not device.motion else wanted
                )
            if self._helping_by != "off":
                await asyncio.gather(self.first.clock.ask(), self.second.clock.ask())
            await asyncio.sleep(INTERVAL_S)

    async def _help_by(self, what: str) -> None:
        if what != self._helping_by and self.second.record.call.state is not State.ENDED:
            self._helping_by = what
            outcome = await self.second.phone.control("measure", what, self._by)
            if outcome.reason and what != "off":
                state = "is not helping yet" if outcome.status == "timeout" else "cannot help"
                self.first.record.warn(f"The second phone {state}: {outcome.reason}")
