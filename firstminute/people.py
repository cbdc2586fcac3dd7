"""`firstminute user add` and `firstminute account add`."""

import getpass
import sys
from argparse import Namespace
from collections.abc import Callable

from firstminute.errors import UsageError
from sip_control.config import SetupError
from sip_control.store.database import open_database
from sip_control.store.people import People


def add_user(args: Namespace) -> int:
    _add(args, lambda people, password: people.add_user(args.name, password, args.role))
    print(f"Added {args.role} {args.name}")
    return 0


def add_account(args: Namespace) -> int:
    _add(args, lambda people, password: people.add_account(args.name, password))
    print(f"Added SIP account {args.name}")
    return 0


def _add(args: Namespace, add: Callable[[People, str], None]) -> None:
    password = _password(args.password_stdin)
    try:
        engine = open_database(args.data)
        try:
            add(People(engine), password)
        finally:
            engine.dispose()
    except SetupError as error:
        raise UsageError(error) from error


def _password(from_stdin: bool) -> str:
    if from_stdin:
        try:
            return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
        except UnicodeError as error:
            raise UsageError("the password must be UTF-8") from error
    if not sys.stdin.isatty():
        raise UsageError("there is no terminal to ask for a password; use --password-stdin")
    password = getpass.getpass()
    if password != getpass.getpass("Again: "):
        raise UsageError("the two passwords differ")
    return password
