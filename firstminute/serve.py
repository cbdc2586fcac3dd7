"""`firstminute serve` and `firstminute relay`."""

import asyncio
import contextlib
import gc
import resource
import signal
import tempfile
from argparse import Namespace
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import uvloop

from firstminute.errors import UsageError
from firstminute.settings import config_of
from firstminute.tuning import favour_low_delay
from sip_control.config import Config, SetupError
from sip_control.records import logs
from sip_control.runtime.listening import running_relay
from sip_stack.signalling.address import join_host_port

SECRET_VARIABLE = "FIRSTMINUTE_RELAY_SECRET"

_Signals = asyncio.Queue[int]


def run_server(args: Namespace) -> int:
    gc.disable()  # Until it is ready; a restart is then a tenth quicker.
    from sip_control.page.addresses import base_url
    from sip_control.server import serve

    with contextlib.suppress(ValueError, OSError):  # Each stream of each call takes two sockets.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    async def main(config: Config, signals: _Signals) -> None:
        async with serve(config, args.data) as server:
            if args.tls_port is not None and server.tls_port is None:
                raise SetupError("--tls-port needs --certificate")
            if not server.people.has_users():
                print(f"No logins yet; add one: firstminute user add NAME --data {args.data}")
            print(f"SIP    sip:{join_host_port(server.host, server.sip_port)} (UDP and TCP)")
            if server.tls_port is not None:
                print(f"TLS    sips:{join_host_port(server.host, server.tls_port)}")
            url = f"{config.scheme}://{join_host_port(server.host, server.http_port)}"
            print(f"API    {url} (docs at /docs)\nKey    {server.fingerprint} (signs exports)")
            if config.page.allow_calls:
                page = base_url(server.switchboard.services, server.host)
                print(f"Page   {page}/c/call (places an emergency call from a browser)")
            if config.self_signed:
                print(f"Cert   {args.data / 'self-signed.crt'} (give it to --ca-file)")
            _print_relay(config, config.relay.host or server.host, server.ftp_port)
            favour_low_delay()
            if await signals.get() == signal.SIGTERM:  # Ctrl-C, or a second signal, does not wait.
                waits = [asyncio.create_task(each) for each in (server.drain(), signals.get())]
                for task in (await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED))[1]:
                    task.cancel()

    tls = {"port": args.tls_port, **_flags(args, "certificate", "key")}
    flags = _flags(args, "sip_port", "http_port", "auto_answer", "advertised_host")
    flags |= _flags(args, "https", "self_signed")
    return _run(args, main, flags | {"tls": tls, "page": {"allow_calls": args.page_calls}}, {})


def run_relay(args: Namespace) -> int:
    async def main(config: Config, signals: _Signals) -> None:
        if config.relay.secret is None:
            raise SetupError(
                f"the relay needs a secret, shared with the server: set {SECRET_VARIABLE}, "
                "or `secret` under [relay] in --config"
            )
        with contextlib.ExitStack() as stack:
            folder = args.data or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            async with running_relay(config, folder / "relay", config.relay.secret) as relay:
                _print_relay(config, config.host, relay.server_port)
                await signals.get()

    relay = _flags(args, "passive_ports", "advertised_host", "certificate", "key")
    return _run(args, main, {}, relay)


def _flags(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _print_relay(config: Config, host: str, port: int) -> None:
    scheme = "ftps" if config.relay.uses_tls else "ftp"
    print(f"Relay  {scheme}://{join_host_port(host, port)}\nReady", flush=True)


def _run(
    args: Namespace,
    main: Callable[[Config, _Signals], Awaitable[None]],
    flags: dict[str, Any],
    relay_flags: dict[str, Any],
) -> int:
    async def until_signalled(config: Config) -> None:
        signals: _Signals = asyncio.Queue()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
        await main(config, signals)

    try:
        config = config_of(args, flags | _flags(args, "host", "ftp_port") | {"relay": relay_flags})
        if config.log_format == "json":
            logs.use_json()
        uvloop.run(until_signalled(config))
    except SetupError as error:
        raise UsageError(error) from error
    return 0
