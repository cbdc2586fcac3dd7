"""The pulse's tile."""

from dispatcher_gui.patient.vital_tile import VitalTile
from dispatcher_gui.widgets.theme import ServerClock

SHOWN_S = 6.0


class PulsePanel(VitalTile):
    def __init__(self, clock: ServerClock) -> None:
        super().__init__(clock, "pulse", "/min", SHOWN_S)
