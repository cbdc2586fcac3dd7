"""The arguments of the commands that run a server or look after its data."""

import argparse
from pathlib import Path


def add_serve(serve: argparse.ArgumentParser) -> None:
    add = serve.add_argument
    add(
        "--data",
        type=Path,
        required=True,
        metavar="DIR",
        help="keep the database, recordings and keys in this folder",
    )
    _add_listening(serve)
    add(
        "--sip-port",
        type=_port,
        metavar="N",
        help="listen for SIP on this UDP and TCP port (default 5060)",
    )
    add(
        "--http-port",
        type=_port,
        metavar="N",
        help="serve the API and the caller page on this port (default 8080)",
    )
    add("--certificate", metavar="FILE", help="turn on SIP over TLS, with this PEM certificate")
    _add_key(serve)
    add(
        "--tls-port",
        type=_port,
        metavar="N",
        help="listen for SIP over TLS on this port; needs --certificate (default 5061)",
    )
    for flag, does in (
        ("--https", "serve the API over HTTPS, with the certificate from --certificate"),
        ("--self-signed", "serve the API over HTTPS with a generated certificate, for field tests"),
        ("--page-calls", "let anyone who can reach the caller page place an emergency call"),
    ):
        add(flag, action="store_true", default=None, help=does)
    add(
        "--advertised-host",
        metavar="H",
        help="give callers this public IP address, if the server is behind NAT",
    )
    add(
        "--auto-answer",
        action="store_true",
        default=None,
        help="answer every call without waiting for a call-taker, for tests",
    )


def add_relay(relay: argparse.ArgumentParser) -> None:
    add = relay.add_argument
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="keep pictures in transit in this folder (default: a temporary folder)",
    )
    _add_listening(relay)
    add(
        "--passive-ports",
        type=_port_range,
        metavar="FIRST-LAST",
        help="use this range of TCP ports for FTP data connections (default: any free port)",
    )
    add(
        "--advertised-host",
        metavar="H",
        help="give this public IP address in PASV replies, if the relay is behind NAT",
    )
    add("--certificate", metavar="FILE", help="turn on implicit TLS, with this PEM certificate")
    _add_key(relay)


def add_verify(verify: argparse.ArgumentParser) -> None:
    verify.add_argument("file", type=Path, metavar="FILE.zip", help="the exported call to check")
    verify.add_argument(
        "--key",
        metavar="FILE_OR_FINGERPRINT",
        help="require a signature by this key, given as a PEM public key or as the fingerprint "
        "that the server prints (default: accept any signer)",
    )


def add_backup(backup: argparse.ArgumentParser) -> None:
    backup.add_argument(
        "folder", type=Path, metavar="BACKUP", help="the folder to create; it must not exist yet"
    )
    add_data(backup)


def add_restore(restore: argparse.ArgumentParser) -> None:
    restore.add_argument(
        "folder", type=Path, metavar="BACKUP", help="a folder made by `firstminute backup`"
    )
    add_data(restore, "the data folder to restore into; it is created if missing")


def add_new_user(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--role",
        choices=("call-taker", "supervisor"),
        default="call-taker",
        help="the user's role; a supervisor can also listen in on calls, take them over and "
        "see the statistics (default %(default)s)",
    )
    add_user(parser)
    add_password(parser)


def add_user(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the name that the user logs in with")
    add_data(parser)


def add_account(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the SIP user name, as in sip:NAME@HOST")
    add_data(parser)
    add_password(parser)


def add_password(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--password-stdin",
        action="store_true",
        help="read the password from the first line of standard input, instead of asking for it",
    )


def add_data(
    parser: argparse.ArgumentParser, does: str = "the server's data folder, as given to `serve`"
) -> None:
    """With the settings, because they may put the database and the recordings elsewhere."""
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help=does)
    _add_settings(parser)


def _add_listening(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--host",
        metavar="H",
        help="listen on this address; 0.0.0.0 lets other machines connect (default 127.0.0.1)",
    )
    parser.add_argument(
        "--ftp-port",
        type=_port,
        metavar="N",
        help="use this port for the picture relay (default 2121)",
    )
    _add_settings(parser)


def _add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--key",
        metavar="FILE",
        help="read the private key from this PEM file (default: the certificate's file)",
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="read settings from this TOML file; the environment and flags override it",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="override one setting, such as relay.max_pictures=50; may be repeated",
    )


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is not a port from 0 (any free one) to 65535")
    return int(text)


def _port_range(text: str) -> tuple[int, int]:
    first, _, last = text.partition("-")
    if not last:
        raise argparse.ArgumentTypeError(f"{text} is not a range such as 40000-40100")
    return _port(first), _port(last)
