"""The server's settings: its file, then the environment's secrets, then the command line."""

import contextlib
import functools
import os
import tomllib
from argparse import Namespace
from typing import Any

from sip_control.config import Config, SetupError, load, merge

#: Secrets may come from the environment, so that they need be in no file and no command line.
VARIABLES = {
    "FIRSTMINUTE_DATABASE": "database",
    "FIRSTMINUTE_RELAY_SECRET": "relay.secret",
    "FIRSTMINUTE_TURN_SECRET": "page.turn_secret",
}


def config_of(args: Namespace, flags: dict[str, Any] | None = None) -> Config:
    """Raises SetupError."""
    layers = [_nested(name, os.environ.get(variable)) for variable, name in VARIABLES.items()]
    for setting in args.set:
        name, has_value, text = setting.partition("=")
        if not has_value:
            raise SetupError(f"--set takes NAME=VALUE, such as relay.host=192.0.2.1, not {setting}")
        value: Any = text
        with contextlib.suppress(tomllib.TOMLDecodeError):
            value = tomllib.loads(f"value = {text}")["value"]
        layers.append(_nested(name.strip(), value))
    return load(args.config, functools.reduce(merge, [*layers, flags or {}], {}))


def _nested(name: str, value: Any) -> dict[str, Any]:
    """An empty value sets nothing, as a variable that Compose found unset should."""
    for part in reversed(name.split(".")):
        value = {part: None if value == "" else value}
    return dict(value)
