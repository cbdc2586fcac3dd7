"""What a file holds, whatever its format."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from vital_signs.ppg.finger import Colour
from vital_signs.reading import Samples


class FileError(Exception):
    """The file cannot be used; the message names the cause, but not the file."""


class Sensor(StrEnum):
    FINGER = "finger"
    MOTION = "motion"
    SOUND = "sound"
    PICTURE = "picture"
    #: One number for each frame of a video, which another program has worked out.
    MOTION_TRACE = "motion trace"


class Block(NamedTuple):
    """Times from the start of the recording, in order, and a row of values for each."""

    times_s: Samples
    values: Samples
    #: For a single frame of video, which says more than its mean colour.
    colour: Colour | None = None


@dataclass
class Progress:
    """How much of a file has been read, from 0 to 1."""

    share: float = 0


Blocks = Iterator[Block]
