"""The command line. Each command's code is imported only when it runs."""

import argparse
import importlib
import logging
import math
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from firstminute.errors import UsageError

# argparse would take a southern latitude such as -33.9,151.2,20 for a flag.
_NEGATIVE = re.compile(r"-\.?\d")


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

    def command(
        within: "argparse._SubParsersAction[argparse.ArgumentParser]",
        name: str,
        run: str,
        does: str,
    ) -> argparse.ArgumentParser:
        added = within.add_parser(name, help=does, description=does[0].upper() + does[1:] + ".")
        added.add_argument(
            "-v", "--verbose", action="count", default=0, help="log more; twice for SIP messages"
        )
        added.set_defaults(run=run)
        return added

    demo = command(commands, "demo", "demo:run", "play a simulated call, and then a cardiac arrest")
    demo.add_argument(
        "--headless", action="store_true", help="no window (automatic with no display)"
    )
    demo.add_argument("--screenshot", type=Path, metavar="FILE", help="save the console, and exit")

    serve = command(commands, "serve", "serve:run_server", "run the server")
    serve.add_argument(
        "--data", type=Path, required=True, metavar="DIR", help="where calls are kept"
    )
    _add_listening(serve)
    serve.add_argument("--sip-port", type=_port, metavar="N", help="UDP and TCP (default 5060)")
    serve.add_argument("--http-port", type=_port, metavar="N", help="the API (default 8080)")
    serve.add_argument("--certificate", metavar="FILE", help="PEM; turns on SIP over TLS")
    serve.add_argument("--key", metavar="FILE", help="if the certificate's file lacks it")
    serve.add_argument("--tls-port", type=_port, metavar="N", help="SIP over TLS (default 5061)")
    serve.add_argument(
        "--https", action="store_true", default=None, help="serve the API with that certificate"
    )
    for flag, does in (
        ("--self-signed", "serve HTTPS with a generated certificate, for field tests"),
        ("--page-calls", "let the caller page place emergency calls"),
    ):
        serve.add_argument(flag, action="store_true", default=None, help=does)
    serve.add_argument("--advertised-host", metavar="H", help="our address from outside a NAT")
    serve.add_argument(
        "--auto-answer", action="store_true", default=None, help="answer every call, for tests"
    )

    relay = command(commands, "relay", "serve:run_relay", "run the picture relay alone")
    relay.add_argument("--data", type=Path, metavar="DIR", help="default: a temporary folder")
    _add_listening(relay)
    relay.add_argument("--passive-ports", type=_port_range, metavar="FIRST-LAST")
    relay.add_argument("--advertised-host", metavar="H", help="the address that PASV names")
    relay.add_argument("--certificate", metavar="FILE", help="PEM; turns on implicit TLS")
    relay.add_argument("--key", metavar="FILE", help="if the certificate's file lacks it")

    console = command(commands, "console", "console:run", "open the call-taker's console")
    console.add_argument(
        "--server", default="http://127.0.0.1:8080", metavar="URL", help="or several, with commas"
    )
    console.add_argument("--user", metavar="NAME", help="logs in at once with FIRSTMINUTE_PASSWORD")
    console.add_argument("--ca-file", type=Path, metavar="FILE", help="PEM; whom HTTPS trusts")
    _add_sound(console)

    _add_call(command(commands, "call", "call:run", "make an emergency call as the caller"))

    _add_probe(command(commands, "probe", "probe:run", "check an answering point, or a caller"))

    _add_measure(command(commands, "measure", "measure:run", "measure a vital sign in recordings"))

    _add_monitor(command(commands, "monitor", "monitor:run", "watch a wearable monitor's signs"))

    packing = commands.add_parser("signal", help="store waveforms losslessly")
    ways = packing.add_subparsers(required=True)
    for way, does, source, target in (
        ("pack", "pack a table of samples", "IN.csv", "OUT"),
        ("unpack", "give the table back, byte for byte", "IN", "OUT.csv"),
    ):
        each = command(ways, way, f"packing:{way}", does)
        each.add_argument("source", type=Path, metavar=source)
        each.add_argument("target", type=Path, metavar=target)

    verify = command(commands, "verify", "verify:run", "check that an exported call is unaltered")
    verify.add_argument("file", type=Path, metavar="FILE.zip")
    verify.add_argument("--key", metavar="FILE_OR_FINGERPRINT", help="who must have signed it")

    for name, does in (
        ("backup", "copy a server's data to a new folder, while it runs"),
        ("restore", "fill an empty data folder or database from a backup"),
        ("migrate", "copy a data folder's SQLite database to PostgreSQL"),
    ):
        each = command(commands, name, f"backup:{name}", does)
        if name != "migrate":
            each.add_argument("folder", type=Path, metavar="BACKUP")
        each.add_argument("--data", type=Path, required=True, metavar="DIR")
        _add_settings(each)

    users = commands.add_parser("user", help="manage console logins").add_subparsers(required=True)
    accounts = commands.add_parser("account", help="add a SIP account").add_subparsers(
        required=True
    )
    add_user = command(users, "add", "people:add_user", "add a console login")
    add_user.add_argument("--role", choices=("call-taker", "supervisor"), default="call-taker")
    revoke = command(users, "revoke", "people:revoke", "end a user's logins, and refuse new ones")
    for each in (
        add_user,
        command(users, "password", "people:set_password", "set a password, and undo a revocation"),
        command(accounts, "add", "people:add_account", "add a SIP account"),
        revoke,
    ):
        each.add_argument("name", metavar="NAME")
        each.add_argument("--data", type=Path, required=True, metavar="DIR")
        _add_settings(each)
        if each is not revoke:
            each.add_argument("--password-stdin", action="store_true", help="instead of a prompt")
    return parser


def _add_listening(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", metavar="H", help="the address to bind (default 127.0.0.1)")
    parser.add_argument("--ftp-port", type=_port, metavar="N", help="the relay (default 2121)")
    _add_settings(parser)


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="TOML; flags override it")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="any one setting"
    )


def _add_sound(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--microphone", metavar="DEV_OR_FILE", help="or none")
    parser.add_argument("--speaker", metavar="DEV_OR_FILE", help="a .wav is written; or none")


def _add_transport(parser: argparse._ActionsContainer) -> None:
    choices = ("udp", "tcp", "tls")
    parser.add_argument("--transport", choices=choices, help="default: the URI's, or udp")
    parser.add_argument("--ca-file", type=Path, metavar="FILE", help="PEM; whom TLS trusts")


def _add_call(call: argparse.ArgumentParser) -> None:
    call.add_argument("uri", metavar="URI", help="sip:911@HOST, or urn:service:sos or 911")
    call.add_argument("--server", metavar="HOST:PORT", help="default: the URI's host")
    call.add_argument("--user", metavar="NAME", help="register; FIRSTMINUTE_PASSWORD or a prompt")
    call.add_argument("--name", help="the caller's name, as the call-taker sees it")
    call.add_argument(
        "--camera", metavar="DEV_OR_FILE", help="or simulated, simulated-arrest or none"
    )
    call.add_argument("--front-camera", metavar="DEV_OR_FILE", help="a second one, for `facing`")
    _add_sound(call)
    call.add_argument(
        "--motion", metavar="FILE", help="a table of time,x,y,z; an IIO folder; or simulated"
    )
    call.add_argument("--location", metavar="LAT,LON,RADIUS", help="degrees, and metres")
    call.add_argument("--share", choices=("audio", "pictures", "video"), default="video")
    call.add_argument("--stack", choices=("pjsua2", "builtin"), help="default: pjsua2 if installed")
    _add_transport(call)
    call.add_argument("--rtt", action="store_true", help="offer real-time text")
    call.add_argument(
        "--codec", type=str.upper, choices=("G722", "PCMU", "PCMA", "OPUS"), help="offer only"
    )
    call.add_argument("--outbox", type=Path, metavar="DIR", help="where unsent pictures wait")
    call.add_argument("--duration", type=_seconds, metavar="S", help="hang up S after dialling")
    call.add_argument(
        "--await-callback",
        type=_seconds,
        nargs="?",
        const=1800,
        metavar="S",
        help="stay after the call to answer a callback, for 30 minutes at most",
    )
    call._negative_number_matcher = _NEGATIVE


def _add_monitor(monitor: argparse.ArgumentParser) -> None:
    lines = "of lines of ECG,temperature,pressure: a serial port, tcp://HOST:PORT or a file"
    monitor.add_argument("source", nargs="?", metavar="SOURCE", help=lines)
    monitor.add_argument("--rate", type=_positive, default=200, metavar="HZ", help="default 200")
    monitor.add_argument(
        "--baud", type=_positive, default=115200, metavar="N", help="default 115200"
    )
    monitor.add_argument(
        "--bluetooth", action="append", default=[], metavar="ADDRESS", help="once for each device"
    )
    monitor.add_argument(
        "--data", type=Path, metavar="DIR", help="for the samples and the baseline"
    )
    judging = monitor.add_argument_group("judging")
    judging.add_argument(
        "--limit",
        action="append",
        default=[],
        metavar="SIGN=A,B,C,D",
        help="critical below A, caution below B; caution above C, critical above D",
    )
    for flag, default, does in (
        ("--learn", 600, "of calm signs make a baseline"),
        ("--linger", 120, "near a limit make a caution"),
        ("--countdown", 30, "for the wearer to cancel a call"),
        ("--history", 300, "of data go with a call"),
    ):
        judging.add_argument(
            flag, type=_seconds, default=default, metavar="S", help=f"{does} (default {default})"
        )
    telling = monitor.add_argument_group("who is told; by default nobody but the wearer")
    telling.add_argument("--clinician", metavar="URI", help="gets cautions, as RFC 8876 messages")
    telling.add_argument("--call", metavar="URI", help="is called when a sign is critical")
    telling.add_argument("--server", metavar="HOST:PORT", help="default: each URI's host")
    telling.add_argument("--user", metavar="NAME", help="with FIRSTMINUTE_PASSWORD, or a prompt")
    telling.add_argument("--name", help="the wearer's")
    telling.add_argument("--location", metavar="LAT,LON,RADIUS", help="degrees, and metres")
    _add_transport(telling)
    _add_sound(telling)
    monitor._negative_number_matcher = _NEGATIVE


def _add_probe(probe: argparse.ArgumentParser) -> None:
    what = probe.add_mutually_exclusive_group(required=True)
    what.add_argument("uri", nargs="?", metavar="URI", help="the answering point, as sip:HOST")
    what.add_argument("--listen", metavar="HOST:PORT", help="be the answering point for one caller")
    what.add_argument("--list", action="store_true", help="name every check, and exit")
    probe.add_argument(
        "--live", action="store_true", help="call URI itself, not the test service; it may ring"
    )
    probe.add_argument("--server", metavar="HOST:PORT", help="default: the URI's host")
    _add_transport(probe)
    probe.add_argument("--user", metavar="NAME", help="to register, with FIRSTMINUTE_PASSWORD")
    probe.add_argument("--only", metavar="NAME,...", help="these checks; `audio` means audio-*")
    probe.add_argument(
        "--timeout", type=_seconds, default=10, metavar="S", help="for each check (default 10)"
    )
    probe.add_argument(
        "--wait", type=_seconds, default=120, metavar="S", help="for the caller (default 120)"
    )
    probe.add_argument("--junit", type=Path, metavar="FILE", help="also write JUnit XML")


def _add_measure(measure: argparse.ArgumentParser) -> None:
    signs = ("pulse", "breathing", "heart-sounds", "pressure", "face-pulse", "blinks", "blur")
    whats = (*signs, "compressions")
    measure.add_argument("what", choices=whats, metavar="WHAT", help=", ".join(whats))
    measure.add_argument(
        "files", nargs="+", metavar="FILE", help="video, sound, a table or a picture"
    )
    measure.add_argument("--rate", type=_positive, metavar="HZ", help="for a table with no times")
    measure.add_argument("--window", type=_seconds, metavar="S", help="a result for each S seconds")
    measure.add_argument("--json", action="store_true", help="a line of JSON for each result")
    measure.add_argument("--plot", type=Path, metavar="FILE", help=".png, .svg or .pdf")
    second = measure.add_argument_group("a second device")
    second.add_argument("--belly", metavar="FILE", help="its motion, to compare with the chest's")
    second.add_argument("--sounds", metavar="FILE", help="its heart sounds, for transit time")
    second.add_argument(
        "--offset", type=_finite, default=0, metavar="S", help="how much later it began recording"
    )
    pressure = measure.add_argument_group("pressure")
    methods = ("transit", "camera", "cuff", "shape")
    pressure.add_argument(
        "--method", choices=methods, help="default: the best that the input allows"
    )
    pressure.add_argument("--age", type=_finite, metavar="YEARS")
    pressure.add_argument("--height", type=_positive, metavar="CM")
    pressure.add_argument("--weight", type=_positive, metavar="KG")
    pressure.add_argument(
        "--calibrate", metavar="SYS/DIA", help="a cuff's reading at the start of the first file"
    )
    pressure.add_argument("--cuff", type=_positive, metavar="MMHG", help="where deflation starts")
    pressure.add_argument(
        "--cuff-at", type=_finite, default=0, metavar="S", help="when it starts (default 0)"
    )
    pressure.add_argument("--cuff-curve", metavar="A,B,C", help="it has lost Ax²+Bx+C after x s")
    measure._negative_number_matcher = _NEGATIVE


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is not a port from 0 (any free one) to 65535")
    return int(text)


def _port_range(text: str) -> tuple[int, int]:
    first, _, last = text.partition("-")
    if not last:
        raise argparse.ArgumentTypeError(f"{text} is not a range such as 40000-40100")
    return _port(first), _port(last)


def _finite(text: str) -> float:
    return _above(text, -math.inf, "a number")


def _positive(text: str) -> float:
    return _above(text, 0, "a number above 0")


def _seconds(text: str) -> float:
    return _above(text, 0, "a number of seconds above 0")


def _above(text: str, least: float, wanted: str) -> float:
    try:
        if least < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not {wanted}")
