"""What a wearable monitor sends during a call: each piece once, at the time that it was taken."""

import base64
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta

from control_protocol import api, messages
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from vital_signs.packing.blocks import Unpacker
from vital_signs.packing.coder import Damaged

IN_STEP_S = 2.0  # A monitor's clock that is this close to ours is believed as it is.
MAX_STRIP_BYTES = 64 * 1024


class Wearable:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._seen: set[str] = set()
        self._behind_s: float | None = None

    def take(self, message: messages.WornReading | messages.Strip) -> None:
        if message.id in self._seen:
            return
        self._seen.add(message.id)
        now_s = now().timestamp()
        if self._behind_s is None or now_s - message.now < self._behind_s - IN_STEP_S:
            self._behind_s = now_s - message.now if abs(now_s - message.now) > IN_STEP_S else 0
        at = datetime.fromtimestamp(min(max(0, message.at + self._behind_s), now_s), UTC)
        if isinstance(message, messages.Strip):
            block = base64.b64decode(message.block)
            self._record.add_strip(
                api.Strip(id=message.id, at=at, rate_hz=message.rate_hz, block=block)
            )
        else:
            details = message.reading.details | {"device": True}
            self._record.add_vital(message.reading.model_copy(update={"details": details}), at)


def rows(strips: Iterable[api.Strip], problems: list[str]) -> Iterator[tuple[datetime, list[str]]]:
    """Each sample's time, and its ECG, temperature and pressure as the sensor wrote them."""
    for strip in sorted(strips, key=lambda strip: strip.at):
        try:
            lines = Unpacker().unpack(strip.block, MAX_STRIP_BYTES)
        except Damaged as error:
            problems.append(f"the monitor's samples {strip.id} cannot be read: {error}")
            continue
        for number, line in enumerate(lines):
            cells = line.decode(errors="replace").strip().split(",", 2)
            yield strip.at + timedelta(seconds=number / strip.rate_hz), cells
