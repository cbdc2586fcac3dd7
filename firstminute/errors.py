"""Failures that the person at the keyboard can put right."""


class UsageError(Exception):
    """Printed as one line, without a traceback."""


class UnknownHost(UsageError):
    """A server's name does not resolve, though it may later."""
