"""`firstminute probe`: named interop checks, of an answering point or of a caller."""

import asyncio
import contextlib
import os
from argparse import Namespace
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

import uvloop
from aiosipua import SipDigestAuth

from control_protocol import messages
from firstminute import PASSWORD_VARIABLE
from firstminute.errors import UsageError
from firstminute.probe import answering_point, caller, report
from firstminute.probe.checks import Check, Result, run_checks
from firstminute.probe.dialler import Dialler
from firstminute.route import find_server, trust
from sip_stack.signalling.address import is_uri, join_host_port, split_host_port
from sip_stack.signalling.body import SDP, TEXT
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.transaction import Timers
from sip_stack.signalling.transport import Transport, local_address_toward, why_unreachable

_Subject = TypeVar("_Subject")


def run(args: Namespace) -> int:
    if args.list:
        print("Of an answering point", *map(report.listed, answering_point.CHECKS), sep="\n")
        print("\nOf a caller, with --listen", *map(report.listed, caller.CHECKS), sep="\n")
        return 0
    if args.junit and not os.access(args.junit.absolute().parent, os.W_OK):
        raise UsageError(f"cannot write {args.junit}: its folder is missing or read-only")
    results = uvloop.run(_listen(args) if args.listen else _call(args))
    report.conclude(results)
    if args.junit:
        try:
            args.junit.write_bytes(report.junit(args.listen or args.uri, results))
        except OSError as error:
            raise UsageError(f"cannot write {args.junit}: {error.strerror}") from error
    return int(any(result.status == "FAIL" for result in results))


async def _call(args: Namespace) -> list[Result]:
    checks = _chosen(answering_point.CHECKS, args.only)
    uri: str = args.uri if is_uri(args.uri) else f"sip:{args.uri}"
    if not is_uri(uri):
        raise UsageError(f"cannot probe {args.uri!r}; give a URI such as sip:HOST:PORT")
    flow, name = find_server(uri, args.server, args.transport)
    if args.user and not (os.environ.get(PASSWORD_VARIABLE) and is_uri(f"sip:{args.user}")):
        raise UsageError(f"--user takes an account's name, and needs {PASSWORD_VARIABLE}")
    account = SipDigestAuth(args.user, os.environ[PASSWORD_VARIABLE]) if args.user else None
    try:
        host = local_address_toward(flow.host)
    except OSError as error:
        raise UsageError(f"cannot reach {flow}: {why_unreachable(error)}") from error
    async with _endpoint(host, 0) as endpoint:
        endpoint.transport.tls_trust = trust(args.ca_file)
        endpoint.transport.tls_names[flow.host] = name
        dialler = Dialler(endpoint, flow, uri, args.live, account)
        print(f"Calling {dialler.uri} at {flow}\n", flush=True)
        return await run_checks(checks, dialler, args.timeout)


async def _listen(args: Namespace) -> list[Result]:
    checks = _chosen(caller.CHECKS, args.only and f"call,hello,{args.only}")
    try:
        host, port = split_host_port(args.listen)
    except ValueError as error:
        raise UsageError(f"--listen: {error}") from error
    if args.transport == "tls":
        raise UsageError("--listen takes UDP and TCP only")
    async with _endpoint(host, 0 if args.listen.endswith(":0") else port) as endpoint:
        desk = caller.Desk(endpoint)
        where = join_host_port(endpoint.transport.host, endpoint.transport.port)
        print(f"Waiting {args.wait:g} s for a call to sip:911@{where}\n", flush=True)
        await asyncio.wait([desk.called], timeout=args.wait)
        try:
            return await run_checks(checks, desk, args.timeout)
        finally:
            await desk.close()


@contextlib.asynccontextmanager
async def _endpoint(host: str, port: int) -> AsyncIterator[Endpoint]:
    endpoint = Endpoint(Transport(host, port), Timers(), f"{SDP}, {TEXT}, {messages.CONTENT_TYPE}")
    try:
        endpoint.transport.bind()
    except OSError as error:
        raise UsageError(f"cannot listen on {host}, port {port}: {error.strerror}") from error
    await endpoint.transport.open()
    try:
        yield endpoint
    finally:
        endpoint.close()


def _chosen(checks: Sequence[Check[_Subject]], only: str | None) -> list[Check[_Subject]]:
    wanted = [name.strip() for name in only.split(",")] if only else []
    for name in wanted:
        if not any(check.is_named(name) for check in checks):
            raise UsageError(f"there is no check named {name!r}; --list names them")
    return [check for check in checks if not wanted or any(map(check.is_named, wanted))]
