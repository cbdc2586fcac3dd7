"""The pulse's tile."""

from dispatcher_gui.theme import ServerClock
from dispatcher_gui.tile import VitalTile

SHOWN_S = 6.0


class PulsePanel(VitalTile):
    def __init__(self, clock: ServerClock) -> None:
        super().__init__(clock, "pulse", "/min", SHOWN_S)
