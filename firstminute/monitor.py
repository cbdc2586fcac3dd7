"""`firstminute monitor`."""

import asyncio
import contextlib
import functools
import importlib.util
import logging
import math
import signal
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import uvloop

from caller_agent import terminal
from caller_agent.agent import Setup
from caller_agent.hardware import sound
from caller_agent.hardware.mixer import Mixer
from caller_agent.monitor.alerts import Alerts, Route
from caller_agent.monitor.courier import Courier
from caller_agent.monitor.escalation import Escalation
from caller_agent.monitor.monitor import Monitor
from caller_agent.monitor.panel import KEYS_HELP, Panel
from caller_agent.monitor.sources import SOCKET, Source
from caller_agent.monitor.store import Store
from caller_agent.telephony import callback
from caller_agent.telephony.builtin_phone import BuiltinPhone
from caller_agent.telephony.phone import Line
from control_protocol.controls import Sharing
from firstminute import call
from firstminute.errors import UnknownHost, UsageError
from firstminute.tuning import favour_low_delay
from vital_signs.wearable import ecg
from vital_signs.wearable.baseline import Baseline
from vital_signs.wearable.judge import LIMITS, Judge, Limits


def run(args: Namespace) -> int:
    if args.source is None and not args.bluetooth:
        raise UsageError("give a SOURCE of lines, or --bluetooth ADDRESS")
    if not ecg.MIN_RATE_HZ <= args.rate <= ecg.MAX_RATE_HZ:
        raise UsageError(f"--rate takes {ecg.MIN_RATE_HZ} to {ecg.MAX_RATE_HZ} lines a second")
    source, limits = _source(args), LIMITS | dict(map(_limit, args.limit))
    for module in ["bleak"] * bool(args.bluetooth) + ["serial"] * _is_serial(args.source):
        if importlib.util.find_spec(module) is None:
            raise UsageError(f"this needs the package {module}; install firstminute[agent]")
    account = call.account(args.user)
    clinician, emergency = (
        uri and _route(args, uri, account) for uri in (args.clinician, args.call)
    )
    logging.getLogger("bleak").setLevel(logging.ERROR)  # Its warnings would break up the panel.
    favour_low_delay()
    uvloop.run(_watch(args, source, limits, clinician, emergency))
    return 0


async def _watch(
    args: Namespace,
    source: Source | None,
    limits: dict[str, Limits],
    clinician: Route | None,
    emergency: Route | None,
) -> None:
    loop, panel, courier = asyncio.get_running_loop(), Panel(), Courier(args.history)

    def tell(text: str) -> None:
        loop.call_soon_threadsafe(panel.note, text)

    try:
        store = Store(args.data, tell) if args.data else None
    except OSError as error:
        raise UsageError(f"cannot use {args.data}: {error.strerror}") from error
    judge = Judge(
        store.baseline(args.learn) if store else Baseline(args.learn), args.linger, limits
    )
    location = call.location_of(args.location) if args.location else None
    alerts = Alerts(clinician, location, panel.note) if clinician else None

    def make_call(route: Route) -> Setup:
        uri, line = route()
        line = replace(line, name=f"{line.name or 'A wearer'} (automatic call)")
        mixer = Mixer(
            sound.open_microphone(args.microphone, tell), sound.open_speaker(args.speaker, tell)
        )
        setup = Setup(uri, line, BuiltinPhone, {}, mixer, location, Sharing.AUDIO)
        return replace(setup, await_callback_s=callback.WINDOW_S, is_automatic=True)

    calling = functools.partial(make_call, emergency) if emergency else None
    escalation = Escalation(panel, courier, alerts, calling, args.countdown)
    monitor = Monitor(args.rate if source else None, judge, store, (panel, courier, escalation))
    inputs = [asyncio.create_task(source.run(monitor.take_bytes, panel.note))] if source else []
    for address in args.bluetooth:
        from caller_agent.monitor.bluetooth import listen

        inputs.append(asyncio.create_task(listen(address, monitor.take_measurement, panel.note)))
    tasks, stop = inputs + ([asyncio.create_task(alerts.run())] if alerts else []), asyncio.Event()

    def is_over() -> bool:
        """A file's end ends it, once all that the file set going has been seen through."""
        is_busy = courier.is_needed or bool(alerts and alerts.waiting)
        return stop.is_set() or (all(task.done() for task in inputs) and not is_busy)

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    keys: dict[str, Callable[[], None]] = {
        "x": escalation.cancel,
        "c": escalation.call,
        "q": stop.set,
    }
    keys["h"] = lambda: escalation.agent.hang_up() if escalation.agent else None
    with terminal.keys(keys) as typed, contextlib.closing(panel):
        panel.note("Not a certified medical device." + f" {KEYS_HELP}" * typed)
        for is_set, lacking in (
            (args.call, "Automatic calling is off (--call)"),
            (args.clinician, "No clinician gets cautions (--clinician)"),
            (args.data, "Nothing is stored (--data)"),
        ):
            if not is_set:
                panel.note(lacking)
        try:
            await monitor.run(is_over)
        finally:
            await escalation.close()
            for task in tasks:
                task.cancel()
        if alerts and alerts.waiting:
            panel.note(f"Alerts that the clinician never got: {alerts.waiting}")


def _is_serial(name: str | None) -> bool:
    return name is not None and not name.startswith(SOCKET) and not Path(name).is_file()


def _source(args: Namespace) -> Source | None:
    """A port that is not there yet is waited for, as one that is unplugged later is."""
    if args.source is None:
        return None
    path = Path(args.source)
    if _is_serial(args.source) and not path.is_char_device() and path.parts[:2] != ("/", "dev"):
        cause = "it is no file or serial port" if path.exists() else "there is no such file"
        raise UsageError(f"cannot read {path}: {cause}")
    try:
        return Source(args.source, args.rate, round(args.baud))
    except ValueError as error:
        raise UsageError(f"cannot read {args.source}: {error}") from error


def _limit(text: str) -> tuple[str, Limits]:
    sign, _, figures = text.partition("=")
    with contextlib.suppress(ValueError, TypeError):
        limits = Limits(*map(float, figures.split(",")))
        in_order = list(limits) == sorted(limits) and limits.low < limits.high
        if sign in LIMITS and in_order and all(map(math.isfinite, limits)):
            return sign, limits
    raise UsageError(f"--limit takes one of {', '.join(LIMITS)}, then = and four rising numbers")


def _route(args: Namespace, uri: str, account: tuple[str | None, str]) -> Route:
    """Checked now, so that a slip shows at once. A name that is not found yet may be later."""
    settings = Namespace(**vars(args) | {"uri": uri, "codec": None, "rtt": False})

    def route() -> tuple[str, Line]:
        try:
            return call.route(settings, account)
        except UsageError as error:
            raise OSError(str(error)) from error

    try:
        call.route(settings, account)
    except UnknownHost as error:
        print(f"firstminute: {error}; it will be tried again when it is needed")
    return route
