"""Failures that the person at the keyboard can put right."""


class UsageError(Exception):
    """Printed as one line, without a traceback."""
