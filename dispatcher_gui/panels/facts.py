"""What the carrier and the phone sent with the call: identity, location detail, additional data."""

from collections.abc import Iterator

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QFormLayout, QScrollArea, QWidget

from control_protocol.api import Call
from control_protocol.location import Location, Shape
from dispatcher_gui.widgets.theme import Label, one_line

LABEL_WIDTH = 118
UNBROKEN_CHARS = 20

Section = tuple[str, list[tuple[str, str]]]

# What tells most about the emergency comes first.
_ORDER = (
    "Alert",
    "Vehicle crash",
    "Comment",
    "Caller",
    "Subscriber",
    "Premises",
    "Device",
    "Service",
)


def sections_of(call: Call) -> Iterator[Section]:
    if call.location is not None:
        yield "Location", _present(_location(call.location))
    rank = {kind: place for place, kind in enumerate(_ORDER)}
    for block in sorted(call.additional_data, key=lambda b: rank.get(b.kind, len(rank))):
        yield block.kind, [(fact.label, fact.value) for fact in block.facts]
    identity = {
        "From": call.caller.uri,
        "Asserted": call.caller.asserted,
        "Dialled": call.dialled,
        "Phone": call.caller.user_agent,
        "NENA call": call.nena_call_id,
        "NENA incident": call.nena_incident_id,
        "SIP Call-ID": call.sip_call_id,
    }
    yield "Call", _present(identity)


def _location(location: Location) -> dict[str, str | None]:
    return {
        "Address": location.address,
        "Position": location.coordinates,
        "Shape": _describe(location.shape) if location.shape else None,
        "Found by": location.method,
    }


def _describe(shape: Shape) -> str:
    if shape.kind == "arc_band":
        start, origin = shape.start_deg or 0, "{:.5f}, {:.5f}".format(*shape.points[0])
        bearings = f"between {start:g}° and {(start + (shape.opening_deg or 0)) % 360:g}°"
        return f"{shape.inner_radius_m:g} to {shape.outer_radius_m:g} m from {origin}, {bearings}"
    measures = {
        "{} corners": len(shape.points) if len(shape.points) > 1 else None,
        "semi-axes {:g} m": shape.semi_major_m,
        "by {:g} m": shape.semi_minor_m,
        "at {:g}°": shape.orientation_deg,
        "and {:g} m upward": shape.vertical_m,
        "{:g} m high": shape.height_m,
    }
    known = (text.format(value) for text, value in measures.items() if value is not None)
    return " ".join([f"{shape.kind},", *known]).rstrip(",")


def _present(rows: dict[str, str | None]) -> list[tuple[str, str]]:
    return [(label, value) for label, value in rows.items() if value]


class FactsPanel(QScrollArea):
    def __init__(self) -> None:
        super().__init__()
        self.sections: list[Section] = []
        self._shown: list[Section] = []
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def show_call(self, call: Call | None) -> None:
        self.sections = list(sections_of(call)) if call else []
        if self.isVisible():
            self.showEvent(None)

    def showEvent(self, event: QShowEvent | None) -> None:
        """Making the labels is slow, so it waits until they can be seen."""
        if self.sections == self._shown:
            return
        self._shown, page = self.sections, QWidget()
        page.setStyleSheet("QWidget { background: transparent; font-size: 13px; }")
        form = QFormLayout(page)
        form.setContentsMargins(0, 0, 4, 0)
        form.setVerticalSpacing(3)
        for title, rows in self.sections:
            heading = Label(one_line(title).upper(), "heading", shrinks=True)
            heading.setContentsMargins(0, 8 * bool(form.rowCount()), 0, 0)
            form.addRow(heading)
            for label, value in rows:
                name, text = Label(_wrappable(label), "muted"), Label(_wrappable(value))
                name.setFixedWidth(LABEL_WIDTH)
                for cell in (name, text):
                    cell.setWordWrap(True)
                    cell.setAlignment(Qt.AlignmentFlag.AlignTop)
                form.addRow(name, text)
        self.setWidget(page)


def _wrappable(text: str) -> str:
    """Qt wraps only between words, and a URN is one long word."""
    size = UNBROKEN_CHARS
    words = ([w[at : at + size] for at in range(0, len(w), size)] for w in text.split())
    return " ".join("\u200b".join(pieces) for pieces in words)
