"""The server's own readings, as the messages that a device would have sent."""

from typing import TYPE_CHECKING

from control_protocol import messages

if TYPE_CHECKING:  # It loads SciPy.
    from vital_signs.meter import Report


def as_message(report: "Report") -> messages.Reading:
    """Its reason keeps the cause that validation would strip, for a page to be advised by."""
    return messages.Reading(**report.fields()).model_copy(update={"reason": report.reading.reason})
