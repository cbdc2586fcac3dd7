"""What `control_protocol` once had."""

from control_protocol.messages import Measured


def is_pause(reading: Measured) -> bool:
    return reading.value is None and reading.details.get("pattern") == "none"
