"""Interpreter settings for a process that carries live sound."""

import gc
import sys


def favour_low_delay() -> None:
    """Call once everything has been imported."""
    gc.freeze()  # Scanning the libraries' objects again and again would pause the audio.
    gc.enable()
    sys.setswitchinterval(0.0005)  # A busy thread may otherwise hold up the event loop for 5 ms.
