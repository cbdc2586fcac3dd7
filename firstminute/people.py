"""`firstminute user` and `firstminute account`."""

import contextlib
import getpass
import sys
from argparse import Namespace
from collections.abc import Iterator

from firstminute.errors import UsageError
from firstminute.settings import config_of
from sip_control.config import SetupError
from sip_control.store.database import FILE_NAME, open_database
from sip_control.store.people import People


def add_user(args: Namespace) -> int:
    password = _password(args.password_stdin)
    with _people(args) as people:
        people.add_user(args.name, password, args.role)
    print(f"Added {args.role} {args.name}")
    return 0


def add_account(args: Namespace) -> int:
    password = _password(args.password_stdin)
    with _people(args) as people:
        people.add_account(args.name, password)
    print(f"Added SIP account {args.name}")
    return 0


def set_password(args: Namespace) -> int:
    password = _password(args.password_stdin)
    with _people(args, must_exist=True) as people:
        people.set_password(args.name, password)
    print(f"Set the password of {args.name}, whose earlier logins end")
    return 0


def revoke(args: Namespace) -> int:
    with _people(args, must_exist=True) as people:
        people.revoke(args.name)
    print(f"Revoked {args.name}; `firstminute user password` lets them in again")
    return 0


@contextlib.contextmanager
def _people(args: Namespace, must_exist: bool = False) -> Iterator[People]:
    try:
        url = config_of(args).database
        if must_exist and url is None and not (args.data / FILE_NAME).exists():
            raise UsageError(f"{args.data} is not a server's data folder")
        engine = open_database(args.data, url)
        try:
            yield People(engine)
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
