"""Declaring Qt signals in a way that mypy accepts."""

from PyQt6.QtCore import pyqtSignal


def signal(*types: type) -> pyqtSignal:
    """PyQt 6.12's stubs wrongly make pyqtSignal's `arguments` required."""
    return pyqtSignal(*types)  # type: ignore[call-arg, unused-ignore]
