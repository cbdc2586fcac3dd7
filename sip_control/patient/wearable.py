"""What a wearable monitor sends during a call: each piece once, at the time that it was taken."""

import base64
from datetime import UTC, datetime

from control_protocol import api, messages
from sip_control.records.record import Record
from sip_control.runtime.clock import now

IN_STEP_S = 2.0  # A monitor's clock that is this close to ours is believed as it is.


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
