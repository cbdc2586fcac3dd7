"""The demo's second call: a pulse is lost, and the call-taker coaches CPR."""

import asyncio
from collections.abc import Awaitable, Callable

import numpy as np

from caller_agent.hardware import simulated, sound
from control_protocol import api, tones
from control_protocol.arrest import BEAT_PER_MIN, Assessment
from firstminute.demo.script import WAV_HEADER_BYTES, Script, expect, until

_BEEPS = 6


class ArrestScript(Script):
    _CAMERA = simulated.SIMULATED_ARREST

    def _steps(self) -> list[Callable[[], Awaitable[str]]]:
        collapse = (self._ring, self._ask, self._lose_the_pulse)
        return [*collapse, self._start_cpr, self._correct_the_pace, self._stop_cpr, self._end]

    async def _ask(self) -> str:
        await self._client.answer(self._id)
        await asyncio.sleep(2 * self._pause_s)
        await self._client.assess(self._id, Assessment(conscious=True, breathing_normally=True))
        await self._call(lambda call: call.device)
        return f"Conscious, and breathing normally. {await self._measure()}"

    async def _lose_the_pulse(self) -> str:
        call = await self._call(lambda call: any(alarm.check_patient for alarm in call.alarms))
        expect(call.cpr is None, "the coaching started by itself")
        expect(not call.assessment.is_complete, "the two questions are not asked again")
        await asyncio.sleep(self._pause_s)
        return f'The heart stops, and an alarm says "{call.alarms[-1].text}"'

    async def _start_cpr(self) -> str:
        await self._client.assess(self._id, Assessment(conscious=False))
        await asyncio.sleep(self._pause_s)
        call = await self._client.assess(self._id, Assessment(breathing_normally=False))
        expect(call.cpr, "two noes did not start the coaching")
        await self._client.dispatch(self._id, api.Decision(services=["ambulance"]))

        async def heard() -> float | None:
            """A busy machine may drop a few beeps, so this waits for an even run of them."""
            per_min = _beat_per_min(self._cast.heard_by_caller.read_bytes()[WAV_HEADER_BYTES:])
            return per_min if per_min and abs(per_min - BEAT_PER_MIN) <= 3 else None

        per_min = await until(heard)
        return f"Two noes start CPR, help is sent, and the caller hears {per_min:.0f} beeps /min"

    async def _correct_the_pace(self) -> str:
        for step in (1, 2):
            call = await self._client.turn_cpr(self._id, step=step)
            await self._caller_sees(call.cpr.words if call.cpr else "")
            await asyncio.sleep(self._pause_s)
        slow = await self._pace(simulated.SLOW_PUSHES_PER_MIN)
        await self._caller_sees("Push faster")
        good = await self._pace(BEAT_PER_MIN)
        truth = f"simulated at {simulated.SLOW_PUSHES_PER_MIN} and {BEAT_PER_MIN}"
        return f'The video shows {slow:.0f} pushes /min, and {good:.0f} after "faster" ({truth})'

    async def _stop_cpr(self) -> str:
        await asyncio.sleep(2 * self._pause_s)
        call = await self._client.stop_cpr(self._id)
        await self._caller_sees("CPR coaching has stopped")
        milestones = call.arrest.milestones(call.started_at) if call.arrest else ()
        expect(milestones and all(m.after_s for m in milestones), "the times were not recorded")
        return ". ".join(map(str, milestones))

    async def _pace(self, truth: float) -> float:
        async def near() -> list[float]:
            rates = (v.value for v in await self._readings() if v.sign == "compressions")
            return [rate for rate in rates if rate is not None and abs(rate - truth) <= 4]

        return (await until(near))[-1]

    async def _call(self, suits: Callable[[api.Call], object]) -> api.Call:
        async def suitable() -> list[api.Call]:
            calls = await self._client.calls(state=api.State.ACTIVE.value)
            return [call for call in calls if call.id == self._id and suits(call)]

        return (await until(suitable))[0]


def _beat_per_min(pcm: bytes) -> float | None:
    """Of the last few beeps, which are told from the call-taker's voice by their pitch."""
    samples = np.frombuffer(pcm, "<i2", len(pcm) // 2)[-6 * sound.RATE_HZ :]
    turns = tones.CPR_BEAT_HZ * np.arange(len(samples)) / sound.RATE_HZ
    sums, size = np.cumsum(samples * np.exp(-2j * np.pi * turns)), sound.RATE_HZ // 40
    levels = 2 * np.abs(sums[size:] - sums[:-size]) / size
    loud_s = np.flatnonzero(levels > 3000) / sound.RATE_HZ
    onsets_s = loud_s[np.diff(loud_s, prepend=-1) > 0.2][-_BEEPS:]
    return 60 / float(np.median(np.diff(onsets_s))) if len(onsets_s) == _BEEPS else None
