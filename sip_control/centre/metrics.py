"""The server's figures, for Prometheus. No label says anything of a caller or a patient."""

import asyncio
import time
from collections import Counter as Tally
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from control_protocol.api import Event, State
from sip_control.centre.admission import Admission
from sip_control.centre.switchboard import Switchboard
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from sip_control.store.writer import Writer

LAG_EVERY_S = 0.1


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._ended = Counter(
            "firstminute_calls_ended", "By what is left to do", ["follow_up"], registry=registry
        )
        self._waits = Histogram(
            "firstminute_answer_seconds",
            "From the first ring until a person has the call",
            buckets=(2, 5, 10, 15, 20, 40, 120),
            registry=registry,
        )
        self._lag = Histogram(
            "firstminute_loop_lag_seconds",
            "How late the loop that carries audio runs",
            buckets=(0.002, 0.005, 0.01, 0.02, 0.05, 0.2, 1),
            registry=registry,
        )

    def follow(self, record: Record, event: Event) -> None:
        call = record.call
        if event.kind == "ended":
            self._ended.labels("alert" if call.alert else call.follow_up or "none").inc()
        elif event.kind == "answered" and call.callback_of is None:
            by_people = (e for e in record.events if e.kind == "answered" and e.data.get("by"))
            if next(by_people, None) is event:
                self._waits.observe((event.at - call.started_at).total_seconds())

    async def watch(self, board: Switchboard, admission: Admission, writer: Writer) -> None:
        self.registry.register(_Now(board, admission, writer))
        while True:
            due_s = time.monotonic() + LAG_EVERY_S
            await asyncio.sleep(LAG_EVERY_S)
            self._lag.observe(max(0, time.monotonic() - due_s))


class _Now(Collector):
    def __init__(self, board: Switchboard, admission: Admission, writer: Writer) -> None:
        self._board, self._admission, self._writer = board, admission, writer

    def collect(self) -> Iterator[Metric]:
        board, endpoint = self._board, self._board.services.endpoint
        calls = [call.record.call for call in board.live.values()]
        states = Tally(call.state for call in calls)
        since = min((c.returned_at or c.started_at for c in calls if c.is_waiting), default=now())
        for name, about, value in (
            ("longest_wait_seconds", "Of the calls that ring", (now() - since).total_seconds()),
            ("writes_waiting", "For the database", self._writer.waiting),
            ("tasks", "On the event loop", len(asyncio.all_tasks())),
            ("sip_dialogs", "Open", len(endpoint.dialogs)),
            ("sip_transactions", "That we are serving", len(endpoint.transactions.servers)),
        ):
            yield GaugeMetricFamily(f"firstminute_{name}", about, value)
        by_state = GaugeMetricFamily("firstminute_calls", "In memory", labels=["state"])
        for state in State:
            by_state.add_metric([state], states[state])
        faults = GaugeMetricFamily("firstminute_fault", "What consoles are shown", labels=["part"])
        for part in {fault.part for fault in board.feed.faults}:
            faults.add_metric([part], 1)
        refused = CounterMetricFamily(
            "firstminute_calls_turned_away", "When full", labels=["status"]
        )
        for status in (302, 503):
            refused.add_metric([str(status)], self._admission.turned_away[status])
        dropped = endpoint.transport.throttle.dropped
        yield from (by_state, faults, refused)
        yield CounterMetricFamily("firstminute_sip_dropped", "From sources that flood", dropped)
