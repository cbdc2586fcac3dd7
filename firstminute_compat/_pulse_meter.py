"""The pulse alone, for programs that bring their own frames."""

from collections.abc import Callable
from typing import cast

from caller_agent.measuring import Measurement
from control_protocol import messages


class PulseMeter(Measurement):
    def __init__(self, report: Callable[[messages.Reading], None]) -> None:
        super().__init__("pulse", lambda message: report(cast(messages.Reading, message)), None)
