"""Every released name that is no longer where it was, and where it is now."""

#: Old import path: new import path.
MOVED: dict[str, str] = {}

#: Module: the names that it had, each with the `module:name` that now stands behind it.
KEPT: dict[str, dict[str, str]] = {}
