"""What is done about the judge's findings: cautions, the countdown, and the call."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from caller_agent.agent import Agent, Screen, Setup
from caller_agent.monitor.alerts import Alerts
from caller_agent.monitor.courier import Courier
from control_protocol import cap, messages
from vital_signs.wearable.judge import Finding

SNOOZE_S = 600  # After the wearer has cancelled, or a call has ended, for the same signs.
RETRY_S = 2.0


class Escalation:
    def __init__(
        self,
        screen: Screen,
        courier: Courier,
        alerts: Alerts | None,
        make_call: Callable[[], Setup] | None,
        countdown_s: float,
    ) -> None:
        """`make_call` may block, and raise OSError. With none, nobody is called."""
        self.agent: Agent | None = None
        self._screen, self._courier, self._alerts = screen, courier, alerts
        self._make_call, self._countdown_s = make_call, countdown_s
        self._told: set[tuple[str, bool]] = set()
        self._critical: set[str] = set()
        self._snoozed_until_s: dict[str, float] = {}
        self._signs: dict[str, str] = {}
        self._alert: cap.Alert | None = None
        self._why = ""
        self._calls_at_s: float | None = None
        self._calling: asyncio.Task[None] | None = None

    @property
    def seconds_left(self) -> int | None:
        return None if self._calls_at_s is None else math.ceil(self._calls_at_s - time.monotonic())

    @property
    def is_calling(self) -> bool:
        """From dialling until the call has ended; waiting for a callback does not count."""
        is_running = self._calling is not None and not self._calling.done()
        return is_running and not (self.agent and self.agent.has_ended)

    def follow(self, findings: list[Finding], signs: dict[str, str]) -> None:
        """A countdown goes on if the signs recover or go: only the wearer can say all is well."""
        now_s, self._signs = time.monotonic(), signs
        critical = [finding for finding in findings if finding.is_critical]
        self._critical = {finding.topic for finding in critical}
        if self.is_calling:
            self._snooze()
        for finding in findings:
            if finding[:2] not in self._told and not self.is_calling:
                self._announce(finding)
        self._told = {finding[:2] for finding in findings}
        fresh = [f.text for f in critical if now_s >= self._snoozed_until_s.get(f.topic, 0)]
        if fresh and self._make_call and self._calls_at_s is None:
            self._why, self._calls_at_s = "; ".join(fresh), now_s + self._countdown_s
            self._screen.note(f"Calling for help in {self._countdown_s:g} s. Press x to cancel")
        if self._calls_at_s is not None and now_s >= self._calls_at_s:
            self.call()
        self._courier.is_needed = self._calls_at_s is not None or self.is_calling

    def cancel(self) -> None:
        if self._calls_at_s is not None:
            self._calls_at_s = None
            self._snooze()
            self._screen.note(f"Cancelled. These signs will not call for {SNOOZE_S // 60} minutes")
            self._update("the wearer has cancelled the emergency call")

    def call(self) -> None:
        if self._make_call is None:
            self._screen.note("No number to call has been set (--call). Phone for help yourself")
        elif not self.is_calling:
            is_asked = self._calls_at_s is None
            why = "the wearer asked for it" if is_asked else self._why
            before, self.agent, self._calls_at_s = (self.agent, self._calling), None, None
            self._calling = asyncio.create_task(self._call(self._make_call, why, before))
            self._snooze()

    async def close(self) -> None:
        await _end(self.agent, self._calling)

    def _announce(self, finding: Finding) -> None:
        word = "Critical" if finding.is_critical else "Caution"
        advice = ". Phone for help" * (finding.is_critical and self._make_call is None)
        self._screen.note(f"{word.upper()}: {finding.text}{advice}")
        if self._alerts is not None:
            severity = "Severe" if finding.is_critical else "Moderate"
            sent = self._alerts.send(f"{word}: {finding.text}", severity, self._signs)
            self._alert = sent if finding.is_critical else self._alert

    def _update(self, text: str) -> None:
        if self._alerts is not None and self._alert is not None:
            self._alerts.send(text, "Moderate", self._signs, self._alert)

    def _snooze(self) -> None:
        self._snoozed_until_s |= dict.fromkeys(self._critical, time.monotonic() + SNOOZE_S)

    async def _call(
        self,
        make_call: Callable[[], Setup],
        why: str,
        before: tuple[Agent | None, asyncio.Task[None] | None],
    ) -> None:
        await _end(*before)
        while True:
            try:
                await self._dial(await asyncio.to_thread(make_call), why)
                return
            except OSError as error:
                self.agent = None
                self._screen.note(f"Cannot call yet: {error.strerror or error}. Trying again")
                await asyncio.sleep(RETRY_S)

    async def _dial(self, setup: Setup, why: str) -> None:
        try:
            self.agent = agent = Agent(setup, self._screen)
        except OSError:  # There is no network; the next try needs the sound devices.
            setup.mixer.close()
            raise
        sending = asyncio.create_task(self._send_data(agent, why))
        try:
            await agent.run()
        finally:
            sending.cancel()

    async def _send_data(self, agent: Agent, why: str) -> None:
        """Each answering point that takes the call is first told why it has been called."""
        told = False

        async def send(message: messages.Message) -> int:
            nonlocal told
            if not told:
                status = messages.DeviceStatus(text=f"a wearable monitor has called: {why}")
                told = await agent.deliver(status) < 300
            outcome = await agent.deliver(message)
            told &= outcome != 481
            return outcome

        await self._courier.deliver(send)


async def _end(agent: Agent | None, calling: asyncio.Task[None] | None) -> None:
    if calling is None:
        return
    if agent is not None:
        agent.leave()
    else:
        calling.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await calling
