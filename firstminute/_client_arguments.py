"""The arguments of the commands that need no server's data: calling, testing and measuring."""

import argparse
import math
import re
from pathlib import Path

# argparse would take a southern latitude such as -33.9,151.2,20 for a flag.
_NEGATIVE = re.compile(r"-\.?\d")


def add_demo(demo: argparse.ArgumentParser) -> None:
    add = demo.add_argument
    add(
        "--headless",
        action="store_true",
        help="do not open the console's window (the default when there is no display)",
    )
    add(
        "--screenshot",
        type=Path,
        metavar="FILE",
        help="save a picture of the console as .png or .jpg, and exit after the demo",
    )


def add_console(console: argparse.ArgumentParser) -> None:
    add = console.add_argument
    add(
        "--server",
        default="http://127.0.0.1:8080",
        metavar="URL",
        help="connect to this server; separate a cluster's URLs with commas (default %(default)s)",
    )
    add(
        "--user",
        metavar="NAME",
        help="log in as this user, at once if FIRSTMINUTE_PASSWORD holds the password",
    )
    _add_trust(console)
    _add_sound(console)


def add_call(call: argparse.ArgumentParser) -> None:
    add = call.add_argument
    add(
        "uri",
        metavar="URI",
        help="what to dial: sip:911@HOST; or, with --server, urn:service:sos or a number like 911",
    )
    _add_server(call)
    _add_user(call, "register")
    add("--name", help="show this as the caller's name on the console")
    add(
        "--camera",
        metavar="DEV_OR_FILE",
        help="use this as the rear camera: a device such as /dev/video0, a video or picture file, "
        "`simulated`, `simulated-arrest` or `none` (default: the first webcam)",
    )
    add(
        "--front-camera",
        metavar="DEV_OR_FILE",
        help="add a front camera for the call-taker to switch to, given as for --camera "
        "(default none)",
    )
    _add_sound(call, "a sound file, `simulated`")
    add(
        "--motion",
        metavar="FILE",
        help="use this as the accelerometer: a table of time,x,y,z, a Linux IIO device's folder, "
        "or `simulated` (default none)",
    )
    _add_location(call)
    add(
        "--share",
        choices=("audio", "pictures", "video"),
        default="video",
        help="share audio only, pictures too, or live video as well (default %(default)s)",
    )
    add(
        "--stack",
        choices=("pjsua2", "builtin"),
        help="use this SIP stack; TLS, IPv6, Opus and --rtt always use builtin "
        "(default: pjsua2 if it is installed)",
    )
    _add_transport(call)
    add("--rtt", action="store_true", help="offer real-time text, which is sent as it is typed")
    add(
        "--codec",
        type=str.upper,
        choices=("G722", "PCMU", "PCMA", "OPUS"),
        help="offer only this audio codec (default: offer G722, PCMU and PCMA)",
    )
    add(
        "--outbox",
        type=Path,
        metavar="DIR",
        help="keep pictures here until they are uploaded (default: a private temporary folder)",
    )
    add("--duration", type=_seconds, metavar="S", help="hang up S seconds after dialling")
    add(
        "--await-callback",
        type=_seconds,
        nargs="?",
        const=1800,
        metavar="S",
        help="keep running for S seconds after the call, and answer a callback automatically "
        "(S is at most %(const)s, and %(const)s if left out)",
    )
    call._negative_number_matcher = _NEGATIVE


def add_probe(probe: argparse.ArgumentParser) -> None:
    add = probe.add_mutually_exclusive_group(required=True).add_argument
    add("uri", nargs="?", metavar="URI", help="the answering point to check, such as sip:HOST")
    add(
        "--listen",
        metavar="HOST:PORT",
        help="check a caller instead: act as an answering point here, and wait for one call",
    )
    add("--list", action="store_true", help="list every check and what passes it, and exit")
    add = probe.add_argument
    add(
        "--live",
        action="store_true",
        help="call URI itself instead of the test service; never use this on a centre that takes "
        "real calls",
    )
    _add_server(probe)
    _add_transport(probe)
    add(
        "--user",
        metavar="NAME",
        help="register with this SIP account, whose password must be in FIRSTMINUTE_PASSWORD",
    )
    add(
        "--only",
        metavar="NAME,...",
        help="run only these checks; `audio` stands for every audio-* check (default: all)",
    )
    add(
        "--timeout",
        type=_seconds,
        default=10,
        metavar="S",
        help="fail a check that takes longer than S seconds (default %(default)s)",
    )
    add(
        "--wait",
        type=_seconds,
        default=120,
        metavar="S",
        help="with --listen, wait S seconds for the call (default %(default)s)",
    )
    add("--junit", type=Path, metavar="FILE", help="also write the results here as JUnit XML")


def add_measure(measure: argparse.ArgumentParser) -> None:
    signs = ("pulse", "breathing", "heart-sounds", "pressure", "face-pulse", "blinks", "blur")
    whats = (*signs, "compressions")
    add = measure.add_argument
    add("what", choices=whats, metavar="WHAT", help="what to measure: %(choices)s")
    add("files", nargs="+", metavar="FILE", help="a video, sound file, table of samples or picture")
    add(
        "--rate",
        type=_positive,
        metavar="HZ",
        help="the sample rate, in Hz, of a table that has no time column",
    )
    add(
        "--window",
        type=_seconds,
        metavar="S",
        help="give a result for every S seconds, at least 0.5 (default: one for each file)",
    )
    add("--json", action="store_true", help="print each result as a line of JSON")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="also plot the signal and the results, to a .png, .svg or .pdf file",
    )
    add = measure.add_argument_group("a second device, recording at the same time").add_argument
    add(
        "--belly",
        metavar="FILE",
        help="for breathing: compare the chest's motion with this recording from the abdomen",
    )
    add(
        "--sounds",
        metavar="FILE",
        help="for pressure: take the pulse transit time from the heart sounds in this file",
    )
    add(
        "--offset",
        type=_finite,
        default=0,
        metavar="S",
        help="how many seconds later the second device began recording (default %(default)s)",
    )
    _add_pressure(measure.add_argument_group("blood pressure, for `measure pressure` only"))
    measure._negative_number_matcher = _NEGATIVE


def _add_pressure(pressure: argparse._ActionsContainer) -> None:
    add = pressure.add_argument
    add(
        "--method",
        choices=("transit", "camera", "cuff", "shape"),
        help="estimate by this method (default: cuff with --cuff; else transit if there is sound; "
        "else camera with --calibrate, --age, --height and --weight; else shape)",
    )
    add("--age", type=_finite, metavar="YEARS", help="the patient's age, in years")
    add("--height", type=_positive, metavar="CM", help="the patient's height, in centimetres")
    add("--weight", type=_positive, metavar="KG", help="the patient's weight, in kilograms")
    add(
        "--calibrate",
        metavar="SYS/DIA",
        help="calibrate to a cuff reading in mmHg, such as 120/80, from the first file's start",
    )
    add(
        "--cuff",
        type=_positive,
        metavar="MMHG",
        help="the pressure, in mmHg, from which a cuff on the same arm as the finger deflates",
    )
    add(
        "--cuff-at",
        type=_finite,
        default=0,
        metavar="S",
        help="how many seconds into the file the cuff starts to deflate (default %(default)s)",
    )
    add(
        "--cuff-curve",
        metavar="A,B,C",
        help="the cuff's deflation curve: after x seconds it has lost Ax²+Bx+C mmHg "
        "(default -0.064,5.6,0.87)",
    )


def add_monitor(monitor: argparse.ArgumentParser) -> None:
    add = monitor.add_argument
    add(
        "source",
        nargs="?",
        metavar="SOURCE",
        help="a serial port, tcp://HOST:PORT or a file that gives lines of "
        "ECG,temperature,pressure; optional with --bluetooth",
    )
    add(
        "--rate",
        type=_positive,
        default=200,
        metavar="HZ",
        help="how many lines SOURCE gives each second, from 100 to 2000 (default %(default)s)",
    )
    add(
        "--baud",
        type=_positive,
        default=115200,
        metavar="N",
        help="the serial port's speed, in baud (default %(default)s)",
    )
    add(
        "--bluetooth",
        action="append",
        default=[],
        metavar="ADDRESS",
        help="read the paired Bluetooth health device at this address; may be repeated",
    )
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="store the samples and the wearer's baseline here (default: store nothing)",
    )
    add = monitor.add_argument_group("limits and timing").add_argument
    add(
        "--limit",
        action="append",
        default=[],
        metavar="SIGN=A,B,C,D",
        help="set the limits of heart_rate (a minute), spo2 (%%), temperature (°C) or "
        "cuff_pressure (mmHg): critical below A, caution below B, caution above C, critical "
        "above D; may be repeated (default: limits for an adult at rest)",
    )
    for flag, default, does in (
        ("--learn", 600, "use the wearer's baseline once it has S seconds of normal readings"),
        ("--linger", 120, "raise a caution once a vital sign has been abnormal for S seconds"),
        ("--countdown", 30, "give the wearer S seconds to cancel an automatic call"),
        ("--history", 300, "send the last S seconds of samples and readings with a call"),
    ):
        add(flag, type=_seconds, default=default, metavar="S", help=f"{does} (default {default})")
    telling = monitor.add_argument_group("alerts and calls (by default, only the wearer is told)")
    add = telling.add_argument
    add(
        "--clinician",
        metavar="URI",
        help="send an RFC 8876 alert to this SIP URI for each caution or critical sign",
    )
    add("--call", metavar="URI", help="call this SIP URI when a vital sign is critical")
    _add_server(telling)
    _add_user(telling, "authenticate")
    add("--name", help="give this as the wearer's name in alerts and calls")
    _add_location(telling)
    _add_transport(telling)
    _add_sound(telling)
    monitor._negative_number_matcher = _NEGATIVE


def add_pack(pack: argparse.ArgumentParser) -> None:
    pack.add_argument("source", type=Path, metavar="IN.csv", help="the table to compress")
    pack.add_argument("target", type=Path, metavar="OUT", help="the file to write or replace")


def add_unpack(unpack: argparse.ArgumentParser) -> None:
    unpack.add_argument("source", type=Path, metavar="IN", help="the compressed file to read")
    unpack.add_argument("target", type=Path, metavar="OUT.csv", help="the file to write or replace")


def _add_server(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--server",
        metavar="HOST:PORT",
        help="send SIP to this server or proxy (default: the host in the URI)",
    )


def _add_user(parser: argparse._ActionsContainer, verb: str) -> None:
    parser.add_argument(
        "--user",
        metavar="NAME",
        help=f"{verb} with this SIP account; the password comes from FIRSTMINUTE_PASSWORD or a "
        "prompt",
    )


def _add_location(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--location",
        metavar="LAT,LON,RADIUS",
        help="report this position: latitude and longitude in degrees, and the uncertainty "
        "radius in metres",
    )


def _add_sound(parser: argparse._ActionsContainer, stand_ins: str = "a sound file") -> None:
    parser.add_argument(
        "--microphone",
        metavar="DEV_OR_FILE",
        help=f"take sound from here: a PortAudio device's name or number, {stand_ins} or `none` "
        "(default: the system's microphone)",
    )
    parser.add_argument(
        "--speaker",
        metavar="DEV_OR_FILE",
        help="play sound here: a PortAudio device's name or number, a .wav file to write or `none` "
        "(default: the system's speaker)",
    )


def _add_transport(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--transport",
        choices=("udp", "tcp", "tls"),
        help="send SIP over this transport (default: the one that the URI names, or else udp)",
    )
    _add_trust(parser)


def _add_trust(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--ca-file",
        type=Path,
        metavar="FILE",
        help="check the server's certificate against the authorities in this PEM file "
        "(default: the system's)",
    )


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
