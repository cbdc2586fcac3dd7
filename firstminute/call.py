"""`firstminute call`."""

import asyncio
import functools
import getpass
import os
import re
import signal
import sys
from argparse import Namespace
from collections.abc import Callable

import uvloop
from pydantic import ValidationError

from caller_agent import terminal
from caller_agent.agent import Agent, Setup
from caller_agent.hardware import simulated, sound
from caller_agent.hardware.camera import Camera, CameraError, open_camera
from caller_agent.hardware.mixer import Mixer
from caller_agent.hardware.motion import MotionSensor, open_motion
from caller_agent.telephony import callback
from caller_agent.telephony.builtin_phone import BuiltinPhone
from caller_agent.telephony.phone import Line, Phone, PhoneEvents
from control_protocol.controls import Sharing
from control_protocol.location import Location
from control_protocol.messages import first_problem
from firstminute import PASSWORD_VARIABLE
from firstminute.errors import UsageError
from firstminute.route import find_server, trust
from firstminute.tuning import favour_low_delay


def run(args: Namespace) -> int:
    uri, line = route(args)
    location = location_of(args.location) if args.location else None
    microphone = (
        simulated.SimulatedVoice()
        if args.microphone == simulated.SIMULATED
        else sound.open_microphone(args.microphone, _warn)
    )
    setup = Setup(
        uri,
        line,
        _stack(args.stack, line),
        _cameras(args),
        Mixer(microphone, sound.open_speaker(args.speaker, _warn)),
        location,
        Sharing(args.share),
        args.outbox,
        min(args.await_callback or 0, callback.WINDOW_S),
        _motion(args.motion),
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
        asyncio.get_running_loop().add_signal_handler(number, agent.leave)

    def draft_changed(draft: str | None) -> None:
        screen.show_draft(draft)
        agent.type(draft or "")

    composer = terminal.Composer(draft_changed, agent.say)
    actions: dict[str, Callable[[], None]] = {"t": agent.take_picture, "m": composer.open}
    actions["q"] = agent.hang_up
    actions |= {level[0]: functools.partial(agent.share, level) for level in Sharing}
    with terminal.keys(actions, composer) as typed:
        if typed:
            screen.note(terminal.KEYS_HELP)
        try:
            return await agent.run(duration_s)
        finally:
            screen.close()


def _warn(problem: str) -> None:
    print(f"firstminute: {problem}; calling without it", file=sys.stderr)


def route(args: Namespace, login: tuple[str | None, str] | None = None) -> tuple[str, Line]:
    uri: str = args.uri
    if not re.fullmatch(r"[!#-;=?-~]+", uri):
        raise UsageError(f"cannot call {uri!r}; use sip:911@HOST, urn:service:sos or a number")
    if "@" in uri and ":" not in uri.partition("@")[0]:
        uri = f"sip:{uri}"
    server, server_name = find_server(uri, args.server, args.transport)
    if args.user and not re.fullmatch(r"[\w.+-]+", args.user, re.ASCII):
        raise UsageError("--user takes letters, digits and . _ + -")
    line = Line(
        server,
        *(login or account(args.user)),
        args.name and terminal.printable(args.name)[:64],
        (args.codec,) if args.codec else Line.codecs,
        args.rtt,
        trust(args.ca_file),
        server_name,
    )
    return uri if ":" in uri else f"sip:{uri}@{line.domain}", line


def account(user: str | None) -> tuple[str | None, str]:
    if user is None:
        return None, ""
    if password := os.environ.get(PASSWORD_VARIABLE):
        return user, password
    if sys.stdin is not None and sys.stdin.isatty():
        return user, getpass.getpass(f"Password for {user}: ")
    _warn(f"the account {user} needs {PASSWORD_VARIABLE}")
    return None, ""


def location_of(text: str) -> Location | None:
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
            if name in (simulated.SIMULATED, simulated.SIMULATED_ARREST):
                cameras[facing] = simulated.SimulatedCamera(name == simulated.SIMULATED_ARREST)
            elif name != "none":
                cameras[facing] = open_camera(name)
        except CameraError as error:
            _warn(str(error))
    return cameras


def _motion(name: str | None) -> MotionSensor | None:
    if name == simulated.SIMULATED:
        return simulated.SimulatedMotion()
    return None if name in (None, "none") else open_motion(str(name), _warn)


def _stack(name: str | None, line: Line) -> Callable[[Line, Mixer, PhoneEvents], Phone]:
    wanted = {
        "TLS": line.server.protocol == "TLS",
        "IPv6": ":" in line.server.host,
        "Opus": "OPUS" in line.codecs,
        "real-time text": line.real_time_text,
    }
    if lacking := next((feature for feature, is_wanted in wanted.items() if is_wanted), None):
        if name == "pjsua2":
            print(f"firstminute: {lacking} needs the builtin stack; using that", file=sys.stderr)
    elif name != "builtin":
        try:
            from caller_agent.telephony.pjsua2_phone import Pjsua2Phone
        except ImportError:
            print("firstminute: pjsua2 is not installed; using the builtin stack", file=sys.stderr)
        else:
            return Pjsua2Phone
    return BuiltinPhone
