"""`firstminute call`."""

import asyncio
import functools
import getpass
import os
import re
import signal
import socket
import sys
from argparse import Namespace
from collections.abc import Callable

import uvloop
from pydantic import ValidationError

from caller_agent import simulated, sound, terminal
from caller_agent.agent import Agent, Setup
from caller_agent.builtin_phone import BuiltinPhone
from caller_agent.camera import Camera, CameraError, open_camera
from caller_agent.mixer import Mixer
from caller_agent.phone import Line, Phone, PhoneEvents
from control_protocol.controls import Sharing
from control_protocol.location import Location
from control_protocol.messages import first_problem
from firstminute import PASSWORD_VARIABLE
from firstminute.errors import UsageError
from firstminute.tuning import favour_low_delay
from sip_stack.address import destination_of, split_host_port
from sip_stack.transport import Flow


def run(args: Namespace) -> int:
    uri, line = _route(args)
    location = _location(args.location) if args.location else None
    microphone = (
        simulated.SimulatedVoice()
        if args.microphone == simulated.SIMULATED
        else sound.open_microphone(args.microphone, _warn)
    )
    setup = Setup(
        uri,
        line,
        _stack(args.stack),
        _cameras(args),
        Mixer(microphone, sound.open_speaker(args.speaker, _warn)),
        location,
        Sharing(args.share),
        args.outbox,
    )
    favour_low_delay()
    try:
        failure = uvloop.run(_call(setup, args.duration))
    except OSError as error:
        failure = f"{line.server}: {error.strerror or error}"
    if failure is not None:
        raise UsageError(f"the call failed: {terminal.printable(failure)}")
    print("Call ended")
    return 0


async def _call(setup: Setup, duration_s: float | None) -> str | None:
    screen = terminal.Terminal()
    agent = Agent(setup, screen)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, agent.hang_up)
    actions: dict[str, Callable[[], None]] = {"t": agent.take_picture, "q": agent.hang_up}
    actions |= {level[0]: functools.partial(agent.share, level) for level in Sharing}
    with terminal.keys(actions) as typed:
        if typed:
            screen.note(terminal.KEYS_HELP)
        try:
            return await agent.run(duration_s)
        finally:
            screen.close()


def _warn(problem: str) -> None:
    print(f"firstminute: {problem}; calling without it", file=sys.stderr)


def _route(args: Namespace) -> tuple[str, Line]:
    uri: str = args.uri
    if not re.fullmatch(r"[!#-;=?-~]+", uri) or uri.lower().startswith("sips:"):
        raise UsageError(f"cannot call {uri!r}; use sip:911@HOST, urn:service:sos or a number")
    if "@" in uri and ":" not in uri.partition("@")[0]:
        uri = f"sip:{uri}"
    try:
        where = split_host_port(args.server) if args.server else destination_of(uri)
    except ValueError as error:
        raise UsageError(f"--server: {error}") from error
    if where is None:
        raise UsageError(f"{uri} names no host; add --server HOST:PORT")
    try:
        found = socket.getaddrinfo(where[0], None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot find {where[0]}: {error}") from error
    if not 0 < where[1] < 65536:
        raise UsageError(f"{where[1]} is not a port")
    host = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
    tcp = args.transport == "tcp" if args.transport else ";transport=tcp" in uri.lower()
    if args.user and not re.fullmatch(r"[\w.+-]+", args.user, re.ASCII):
        raise UsageError("--user takes letters, digits and . _ + -")
    line = Line(
        Flow("TCP" if tcp else "UDP", host, where[1]),
        *_account(args.user),
        args.name and terminal.printable(args.name)[:64],
        (args.codec,) if args.codec else Line.codecs,
    )
    return uri if ":" in uri else f"sip:{uri}@{line.domain}", line


def _account(user: str | None) -> tuple[str | None, str]:
    if user is None:
        return None, ""
    if password := os.environ.get(PASSWORD_VARIABLE):
        return user, password
    if sys.stdin is not None and sys.stdin.isatty():
        return user, getpass.getpass(f"Password for {user}: ")
    _warn(f"the account {user} needs {PASSWORD_VARIABLE}")
    return None, ""


def _location(text: str) -> Location | None:
    try:
        lat, lon, *radius = (float(part) for part in text.split(",", 2))
        return Location(lat=lat, lon=lon, radius_m=radius[0] if radius else None, method="Manual")
    except ValidationError as error:
        _warn(f"--location: {first_problem(error)}")
    except ValueError:
        _warn("--location takes LAT,LON,RADIUS, such as 33.21,-97.15,25")
    return None


def _cameras(args: Namespace) -> dict[str, Camera]:
    cameras: dict[str, Camera] = {}
    for facing, name in (("rear", args.camera), ("front", args.front_camera or "none")):
        try:
            if name == simulated.SIMULATED:
                cameras[facing] = simulated.SimulatedCamera()
            elif name != "none":
                cameras[facing] = open_camera(name)
        except CameraError as error:
            _warn(str(error))
    return cameras


def _stack(name: str | None) -> Callable[[Line, Mixer, PhoneEvents], Phone]:
    if name != "builtin":
        try:
            from caller_agent.pjsua2_phone import Pjsua2Phone
        except ImportError:
            print("firstminute: pjsua2 is not installed; using the builtin stack", file=sys.stderr)
        else:
            return Pjsua2Phone
    return BuiltinPhone
