"""The command line. Each command's code is imported only when it runs."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import TypeAlias

from firstminute import _client_arguments as client
from firstminute import _server_arguments as server
from firstminute.errors import UsageError

_Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    if args.verbose:
        for package in ("sip_stack", "sip_control", "ftp_relay"):
            logging.getLogger(package).setLevel(
                logging.INFO if args.verbose == 1 else logging.DEBUG
            )
    module, function = args.run.split(":")
    try:
        status: int = getattr(importlib.import_module(f"firstminute.{module}"), function)(args)
    except UsageError as error:
        print(f"firstminute: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="firstminute",
        description="A SIP emergency-call server, caller agent and dispatcher console.",
        epilog="Not a certified medical device, and not a certified 9-1-1 system.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('firstminute')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_programs(commands)
    _add_signal_commands(commands)
    _add_record_commands(commands)
    _add_login_commands(commands)
    return parser


def _command(
    within: _Commands, name: str, run: str, summary: str, details: str
) -> argparse.ArgumentParser:
    """`run` is the "module:function" in this package that carries the command out."""
    added = within.add_parser(name, help=summary, description=_description(summary, details))
    added.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="log more detail; -vv also prints SIP messages, including call credentials",
    )
    added.set_defaults(run=run)
    return added


def _group(within: _Commands, name: str, summary: str, details: str) -> _Commands:
    """A command that only holds sub-commands."""
    added = within.add_parser(name, help=summary, description=_description(summary, details))
    return added.add_subparsers(title="commands", required=True)


def _description(summary: str, details: str) -> str:
    return f"{summary[0].upper()}{summary[1:]}. {details}"


def _add_programs(commands: _Commands) -> None:
    demo = _command(
        commands,
        "demo",
        "demo:run",
        "play a simulated call, and then a cardiac arrest",
        "The server, caller and console run on free loopback ports, and need no camera. "
        "Exits 0 only if every step worked.",
    )
    client.add_demo(demo)
    serve = _command(
        commands,
        "serve",
        "serve:run_server",
        "run the emergency-call server",
        "It takes SIP calls, records them, and serves the API that consoles use. "
        "SQLite and the picture relay are built in. For any port, 0 means any free one.",
    )
    server.add_serve(serve)
    relay = _command(
        commands,
        "relay",
        "serve:run_relay",
        "run the picture relay without the server",
        "The relay is the FTP server to which callers upload pictures. It needs the same "
        "secret as the server, in FIRSTMINUTE_RELAY_SECRET or the setting relay.secret.",
    )
    server.add_relay(relay)
    console = _command(
        commands,
        "console",
        "console:run",
        "open the call-taker's console",
        "It needs a display, and a login made with `firstminute user add`. "
        "Wear a headset, because there is no echo cancellation.",
    )
    client.add_console(console)
    call = _command(
        commands,
        "call",
        "call:run",
        "make an emergency call as the caller",
        "The call-taker can control the camera and speaker, within what --share allows. "
        "Exits 1 if the call could not be made.",
    )
    client.add_call(call)
    probe = _command(
        commands,
        "probe",
        "probe:run",
        "check the SIP interoperability of an answering point or a caller",
        "It prints a row for each check, and exits 1 if any fails. "
        "Without --live, it calls only the test service urn:service:test.sos.",
    )
    client.add_probe(probe)


def _add_signal_commands(commands: _Commands) -> None:
    measure = _command(
        commands,
        "measure",
        "measure:run",
        "measure a vital sign in recorded files",
        "It uses the same estimators as a live call. Exits 1 if a file cannot be read.",
    )
    client.add_measure(measure)
    monitor = _command(
        commands,
        "monitor",
        "monitor:run",
        "watch the vital signs from a wearable monitor",
        "It reads an ECG sensor and Bluetooth health devices. It can alert a clinician to an "
        "abnormal vital sign, and make an emergency call for a critical one. "
        "Not a certified medical device.",
    )
    client.add_monitor(monitor)
    signal = _group(
        commands,
        "signal",
        "compress or restore a table of samples, losslessly",
        "`firstminute monitor` stores its samples in this format.",
    )
    pack = _command(
        signal,
        "pack",
        "packing:pack",
        "compress a table of samples",
        "Any file is accepted, and `signal unpack` restores it byte for byte.",
    )
    client.add_pack(pack)
    unpack = _command(
        signal,
        "unpack",
        "packing:unpack",
        "restore a compressed table, byte for byte",
        "From a truncated file it recovers every complete block, and exits 0. "
        "From a corrupt one it recovers everything before the damage, and exits 1.",
    )
    client.add_unpack(unpack)


def _add_record_commands(commands: _Commands) -> None:
    verify = _command(
        commands,
        "verify",
        "verify:run",
        "check that an exported call is unaltered",
        "It checks the files against the export's signed manifest, and exits 1 if they differ.",
    )
    server.add_verify(verify)
    backup = _command(
        commands,
        "backup",
        "backup:backup",
        "copy a server's data to a new folder",
        "The server may keep running. The backup holds the database, the recordings and the "
        "signing key, and is not encrypted.",
    )
    server.add_backup(backup)
    restore = _command(
        commands,
        "restore",
        "backup:restore",
        "restore a backup into an empty data folder or database",
        "No server may be using that folder. Calls that were in progress are restored as dropped.",
    )
    server.add_restore(restore)
    migrate = _command(
        commands,
        "migrate",
        "backup:migrate",
        "copy a data folder's SQLite database to PostgreSQL",
        "Stop the server first, and give the PostgreSQL URL in FIRSTMINUTE_DATABASE or the "
        "setting `database`. The SQLite file is left as it was.",
    )
    server.add_data(migrate)


def _add_login_commands(commands: _Commands) -> None:
    users = _group(
        commands,
        "user",
        "manage the console's users",
        "These are the call-takers and supervisors. The server may keep running.",
    )
    add = _command(
        users,
        "add",
        "people:add_user",
        "add a console user",
        "It asks for the user's password; there is no default one.",
    )
    server.add_new_user(add)
    revoke = _command(
        users,
        "revoke",
        "people:revoke",
        "log a user out everywhere, and refuse new logins",
        "`firstminute user password` lets the user in again.",
    )
    server.add_user(revoke)
    password = _command(
        users,
        "password",
        "people:set_password",
        "set a user's password",
        "This ends the user's present logins, and undoes a revocation.",
    )
    server.add_user(password)
    server.add_password(password)

    accounts = _group(
        commands,
        "account",
        "manage the SIP accounts of callers",
        "An account is optional, since anyone may make an emergency call.",
    )
    account = _command(
        accounts,
        "add",
        "people:add_account",
        "add a SIP account",
        "A phone that registers with it, in the realm `firstminute`, is identified on the console "
        "and can be called back after its address changes.",
    )
    server.add_account(account)
