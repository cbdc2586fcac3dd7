"""Following one face's 478 landmarks from frame to frame.

The model runs in a process of its own, so that neither its work nor a crash can reach a call.
"""

import contextlib
import importlib.util
import subprocess
import sys
import weakref

import numpy as np
from numpy.typing import NDArray

from vital_signs.face import worker
from vital_signs.reading import Samples

Pixels = NDArray[np.uint8]

NOT_INSTALLED = "reading a face needs the vision extra: pip install 'firstminute[vision]'"


class NoTracker(Exception):
    """The message says why."""


def is_installed() -> bool:
    return importlib.util.find_spec("mediapipe") is not None


class Tracker:
    def __init__(self) -> None:
        if not is_installed():
            raise NoTracker(NOT_INSTALLED)
        command, pipe = [sys.executable, "-P", worker.__file__], subprocess.PIPE
        try:
            self._process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
            )
        except OSError as error:
            raise NoTracker(f"the face tracker cannot start: {error.strerror}") from error
        self.close = weakref.finalize(self, _stop, self._process)

    def find(self, pixels: Pixels) -> Samples | None:
        """A row of x, y and depth for each, in pixels; None with no face. Raises NoTracker."""
        frames, answers = self._process.stdin, self._process.stdout
        assert frames is not None
        assert answers is not None
        with contextlib.suppress(OSError, ValueError):
            frames.write(worker.SHAPE.pack(*pixels.shape[:2]) + pixels.tobytes())
            frames.flush()
            if header := answers.read(worker.COUNT.size):
                (count,) = worker.COUNT.unpack(header)
                points = np.frombuffer(answers.read(12 * count), "<f4").reshape(count, 3)
                return points.astype(float) if count else None
        raise NoTracker("the face tracker has stopped; on a server it needs the package libgl1")


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with contextlib.suppress(OSError), process:
        pass
