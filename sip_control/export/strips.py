"""The samples in the packed strips that a wearable monitor has sent."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

from control_protocol import api
from vital_signs.packing.blocks import Unpacker
from vital_signs.packing.coder import Damaged

_MAX_STRIP_BYTES = 64 * 1024


def samples_of(
    strips: Iterable[api.Strip], problems: list[str]
) -> Iterator[tuple[datetime, list[str]]]:
    """Each sample's time, and its ECG, temperature and pressure as the sensor wrote them."""
    for strip in sorted(strips, key=lambda strip: strip.at):
        try:
            lines = Unpacker().unpack(strip.block, _MAX_STRIP_BYTES)
        except Damaged as error:
            problems.append(f"the monitor's samples {strip.id} cannot be read: {error}")
            continue
        for number, line in enumerate(lines):
            cells = line.decode(errors="replace").strip().split(",", 2)
            yield strip.at + timedelta(seconds=number / strip.rate_hz), cells
