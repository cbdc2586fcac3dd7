"""Telling other systems of each event, signed as Standard Webhooks has it, until they take it.

Deliveries wait in the database, so they outlast a restart. Those of one call keep their order, and
one that keeps being refused holds up no other call.
"""

import asyncio
import base64
import contextlib
import hmac
import logging
import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import httpx
from pydantic_core import to_json
from sqlalchemy import Connection, Engine, func, select
from sqlalchemy.exc import SQLAlchemyError

from control_protocol.api import Call, Event
from sip_control.config import WebhookConfig
from sip_control.records.record import Record
from sip_control.store.archive import Write
from sip_control.store.tables import deliveries
from sip_control.store.writer import Writer

logger = logging.getLogger(__name__)

TIMEOUT_S = 10
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 30.0
FAULT_AFTER_TRIES = 5
MAX_CALLS_AT_ONCE = 16


class _Delivery(NamedTuple):
    id: int
    call_id: str
    message_id: str
    body: str


@dataclass(frozen=True)
class _Setback:
    cause: str
    tries: int
    retry_at_s: float


class Webhooks:
    def __init__(
        self,
        hooks: Sequence[WebhookConfig],
        engine: Engine,
        writer: Writer,
        trust: ssl.SSLContext | None = None,
    ) -> None:
        self._receivers = [_Receiver(hook, engine, writer) for hook in hooks]
        self._writer, self._trust = writer, trust

    @property
    def faults(self) -> dict[str, str]:
        """By host, since the rest of a URL may be a secret."""
        return {r.host: cause for r in self._receivers if (cause := r.fault)}

    def follow(self, record: Record, event: Event) -> None:
        """The call is sent as it stands once the step that made the event is over."""
        if not self._receivers:
            return
        loop = asyncio.get_running_loop()

        def queue() -> None:
            write = self.queued(record.call, event)
            self._writer.submit(write, lambda: loop.call_soon_threadsafe(self._wake))

        if self._receivers:
            loop.call_soon(queue)

    def queued(self, call: Call, event: Event) -> Write:
        def write(connection: Connection) -> None:
            data = {"call": call, "event": event}
            body = to_json({"type": f"call.{event.kind}", "timestamp": event.at, "data": data})
            row = {"call_id": call.id, "message_id": f"{call.id}-{event.id}", "body": body.decode()}
            for hook in (receiver.hook for receiver in self._receivers):
                if hook.kinds is None or event.kind in hook.kinds:
                    connection.execute(deliveries.insert(), row | {"url": hook.url})

        return write

    async def run(self, is_our_turn: Callable[[], bool] | None = None) -> None:
        """In a cluster one node delivers for all, and so must look for what the others add."""
        if self._receivers:
            system = await asyncio.to_thread(ssl.create_default_context)
            trust = self._trust or system
            async with httpx.AsyncClient(verify=trust, trust_env=False, timeout=None) as http:
                await asyncio.gather(
                    *(receiver.serve(http, is_our_turn) for receiver in self._receivers)
                )

    def _wake(self) -> None:
        for receiver in self._receivers:
            receiver.news.set()


class _Receiver:
    def __init__(self, hook: WebhookConfig, engine: Engine, writer: Writer) -> None:
        self.hook, self.host, self.news = hook, httpx.URL(hook.url).host, asyncio.Event()
        self._engine, self._writer = engine, writer
        self._setbacks: dict[str, _Setback] = {}

    @property
    def fault(self) -> str | None:
        return next(
            (s.cause for s in self._setbacks.values() if s.tries >= FAULT_AFTER_TRIES), None
        )

    async def serve(self, http: httpx.AsyncClient, is_our_turn: Callable[[], bool] | None) -> None:
        while True:
            self.news.clear()
            if is_our_turn is not None and not is_our_turn():
                self._setbacks = {}
                await asyncio.sleep(FIRST_RETRY_S)
                continue
            try:
                due = await asyncio.to_thread(self._due, dict(self._setbacks))
            except SQLAlchemyError:  # The writer raises the alarm for that.
                await asyncio.sleep(FIRST_RETRY_S)
                continue
            await asyncio.gather(*(self._deliver(http, delivery) for delivery in due))
            if not due:
                # Any that were due and were not found have been deleted with their call.
                stale_s = time.monotonic() - LONGEST_RETRY_S
                self._setbacks = {c: s for c, s in self._setbacks.items() if s.retry_at_s > stale_s}
                with contextlib.suppress(TimeoutError):
                    wait_s = FIRST_RETRY_S if self._setbacks or is_our_turn else None
                    async with asyncio.timeout(wait_s):  # `wait_for` can swallow a cancellation.
                        await self.news.wait()

    def _due(self, setbacks: dict[str, _Setback]) -> list[_Delivery]:
        """The oldest delivery of each call that is not waiting to be tried again."""
        column, now_s = deliveries.c, time.monotonic()
        heads = select(func.min(column.id), column.call_id).where(column.url == self.hook.url)
        with self._engine.connect() as connection:
            ready = sorted(
                (setback.retry_at_s if setback else 0, number)
                for number, call_id in connection.execute(heads.group_by(column.call_id))
                if (setback := setbacks.get(call_id)) is None or setback.retry_at_s <= now_s
            )
            chosen = column.id.in_([number for _, number in ready[:MAX_CALLS_AT_ONCE]])
            query = select(*(column[field] for field in _Delivery._fields)).where(chosen)
            return [_Delivery(*row) for row in connection.execute(query)]

    async def _deliver(self, http: httpx.AsyncClient, delivery: _Delivery) -> None:
        cause, before = await self._post(http, delivery), self._setbacks.get(delivery.call_id)
        if cause is None:
            self._setbacks.pop(delivery.call_id, None)
            done = deliveries.delete().where(deliveries.c.id == delivery.id)
            await self._writer.run(lambda connection: connection.execute(done))
            return
        tries = before.tries + 1 if before else 1
        wait_s = min(FIRST_RETRY_S * 2 ** min(tries - 1, 16), LONGEST_RETRY_S)
        self._setbacks[delivery.call_id] = _Setback(cause, tries, time.monotonic() + wait_s)
        if before is None:
            logger.warning("a webhook to %s will be tried again: %s", self.host, cause)

    async def _post(self, http: httpx.AsyncClient, delivery: _Delivery) -> str | None:
        """None once it is delivered, or else why it was not."""
        stamp = str(int(time.time()))
        signed = f"{delivery.message_id}.{stamp}.{delivery.body}".encode()
        signature = base64.b64encode(hmac.digest(self.hook.key, signed, "sha256")).decode()
        headers = {
            "Content-Type": "application/json",
            "webhook-id": delivery.message_id,
            "webhook-timestamp": stamp,
            "webhook-signature": f"v1,{signature}",
        }
        request = http.stream("POST", self.hook.url, content=delivery.body, headers=headers)
        try:
            async with asyncio.timeout(TIMEOUT_S), request as response:
                return None if response.is_success else f"it answers {response.status_code}"
        except TimeoutError:
            return f"no answer within {TIMEOUT_S} s"
        except httpx.HTTPError as error:
            return f"it cannot be reached: {error or type(error).__name__}"
