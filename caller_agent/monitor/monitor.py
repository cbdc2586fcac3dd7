"""The monitor's round: take what has come, store it, judge it, show it, and hand it on."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime

from caller_agent.monitor import courier
from caller_agent.monitor.courier import Courier
from caller_agent.monitor.escalation import Escalation
from caller_agent.monitor.panel import Panel
from caller_agent.monitor.store import Store
from control_protocol import messages, patient
from vital_signs.meter import Report
from vital_signs.reading import Reading
from vital_signs.wearable import gatt
from vital_signs.wearable.judge import NAMES, Judge
from vital_signs.wearable.lines import Lines, Sensor

ROUND_S = 0.5  # Samples are stored each round, and judged every second one.
MAX_DRIFT_S = 2.0  # Between the time by counting lines and the calendar, before it is set again.
STALE_S, SPOT_S = 5.0, 600.0  # For how long a reading is judged: from a stream, and from a cuff.


class Monitor:
    def __init__(
        self,
        rate_hz: float | None,
        judge: Judge,
        store: Store | None,
        parts: tuple[Panel, Courier, Escalation],
    ) -> None:
        """`rate_hz` is that of the sensor's lines; None if there is only Bluetooth."""
        self._rate_hz, self._judge, self._store = rate_hz or 1, judge, store
        self._panel, self._courier, self._escalation = parts
        self._lines, self._sensor = Lines(), Sensor(rate_hz) if rate_hz else None
        self._next_s = -float("inf")  # When the next line is taken to have been sampled.
        #: Runs of lines, each with the time of its first: to be stored, and to be judged and sent.
        self._unstored: list[tuple[float, list[bytes]]] = []
        self._unjudged: list[tuple[float, list[bytes]]] = []
        self._notes: list[bytes] = []
        self._stored_to_s = self._judged_to_s = 0.0
        self._newest: dict[tuple[str, str], tuple[float, Reading]] = {}
        self._damaged_measurements = 0

    def take_bytes(self, data: bytes | None) -> None:
        if data is None:
            self._lines.break_off()
        elif lines := self._lines.take(data):
            began_s = time.time() - len(lines) / self._rate_hz
            if abs(began_s - self._next_s) > MAX_DRIFT_S:
                self._next_s = began_s
            for runs in (self._unstored, self._unjudged):
                if runs and abs(self._end_of(*runs[-1]) - self._next_s) < 0.5 / self._rate_hz:
                    runs[-1][1].extend(lines)
                else:
                    runs.append((self._next_s, list(lines)))
            self._next_s = self._end_of(self._next_s, lines)

    def take_measurement(self, measured: gatt.Measured | None) -> None:
        if measured is None:
            self._damaged_measurements += 1
            return
        now_s = time.time()
        at_s = max(0, min(now_s, measured.at.timestamp())) if measured.at else now_s
        for reading in measured.readings:
            said = patient.in_words(self._keep(at_s, Report(reading)))
            self._notes.append(
                f"# {_stamp(at_s)} {reading.sign} {said}, {reading.method}\n".encode()
            )
            if now_s - at_s > SPOT_S:
                self._panel.note(
                    f"From the device's memory, {_stamp(at_s)}: {NAMES[reading.sign]} {said}"
                )

    async def run(self, is_over: Callable[[], bool]) -> None:
        storing = asyncio.create_task(self._keep_storing(stop := asyncio.Event()))
        try:
            judged_s = time.monotonic()
            while not is_over():
                await asyncio.sleep(judged_s + 2 * ROUND_S - time.monotonic())
                before_s, judged_s = judged_s, time.monotonic()
                await self._judge_all(min(judged_s - before_s, 4 * ROUND_S))
        finally:
            stop.set()
            await storing

    def _end_of(self, at_s: float, lines: list[bytes]) -> float:
        return at_s + len(lines) / self._rate_hz

    async def _keep_storing(self, stop: asyncio.Event) -> None:
        """Apart from the judging, which a slow disk must not hold up."""
        while True:
            await asyncio.sleep(ROUND_S)
            runs, lines, self._unstored, self._notes = self._unstored, self._notes, [], []
            is_last, store = stop.is_set(), self._store
            for at_s, run in runs:
                if abs(at_s - self._stored_to_s) > 0.5 / self._rate_hz or (
                    store and store.starts_a_file
                ):
                    lines.append(f"# {_stamp(at_s)} {self._rate_hz:g} Hz\n".encode())
                lines += run
                self._stored_to_s = self._end_of(at_s, run)
            if store is not None:
                write = store.close if is_last else store.write
                await asyncio.to_thread(write, lines, self._judge.baseline.dump())
            if is_last:
                return

    async def _judge_all(self, for_s: float) -> None:
        runs, self._unjudged = self._unjudged, []
        if self._sensor is not None:
            strips, reports = await asyncio.to_thread(self._work_through, self._sensor, runs)
            for at_s, block in strips:
                self._courier.add_strip(at_s, self._rate_hz, block)
            for report in reports:
                self._keep(time.time(), report)
            self._panel.draw_ecg(reports[0].waveform)
        current = self._current()
        findings = self._judge.judge(list(current.values()), for_s)
        signs = {NAMES[sign]: patient.in_words(_measured(Report(r))) for sign, r in current.items()}
        self._escalation.follow(findings, signs)
        damaged = self._lines.damaged + self._damaged_measurements
        self._panel.show(current, self._judge, self._escalation.seconds_left, damaged)

    def _work_through(
        self, sensor: Sensor, runs: list[tuple[float, list[bytes]]]
    ) -> tuple[list[tuple[float, bytes]], list[Report]]:
        """On a thread."""
        strips = []
        for at_s, lines in runs:
            if at_s - self._judged_to_s > MAX_DRIFT_S:
                sensor.start_over()
            sensor.add(lines)
            self._judged_to_s = self._end_of(at_s, lines)
            for count, block in courier.blocks_of(lines):
                strips.append((at_s, block))
                at_s += count / self._rate_hz
        return strips, sensor.read(time.monotonic())

    def _keep(self, at_s: float, report: Report) -> messages.Measured:
        reading, measured = report.reading, _measured(report)
        if at_s >= self._newest.get((reading.sign, reading.method), (0,))[0]:
            self._newest[reading.sign, reading.method] = (at_s, reading)
        agent = self._escalation.agent
        self._courier.add_reading(at_s, measured, is_live=agent is not None and agent.is_connected)
        return measured

    def _current(self) -> dict[str, Reading]:
        """For each sign, the newest that has a number; or else the newest."""
        now_s = time.time()
        ordered = sorted(self._newest.values(), key=lambda new: (new[1].value is not None, new[0]))
        return {
            reading.sign: reading
            for at_s, reading in ordered
            if now_s - at_s < (SPOT_S if reading.details.get("spot") else STALE_S)
        }


def _measured(report: Report) -> messages.Measured:
    return messages.Measured(**report.fields())


def _stamp(at_s: float) -> str:
    return datetime.fromtimestamp(at_s, UTC).isoformat(timespec="milliseconds")
