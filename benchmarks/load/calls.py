"""Answered G.711 calls, each forwarded to a console connection and recorded."""

import asyncio
import contextlib
import re
import sys
import time

import uvloop

from benchmarks.load import forwarder, rig, sound
from benchmarks.load.sound import Console, Sender, Tally
from benchmarks.tables import repeated
from tests.support import program, until
from tests.support.peer import Peer, sdp, udp_socket
from tests.support.processes import Call, Process, free_port

BASELINE_CALLS, TIMED, SECONDS = 200, 10, 20
LISTENING_CALLS, TALKING_CALLS = (100, 150, 200, 250), (50, 100, 150)
FORMS = {
    "Packet loss": ".3%",
    "Delay p50, ms": ".1f",
    "Delay p99, ms": ".1f",
    "CPU": ".0%",
    "Steal time": ".0%",
    "Memory a call, MB": ".2f",
}


async def timed_calls(server, stack, count=TIMED):
    """Calls from this process, whose packets' times are known. Gives their consoles."""
    peers = [stack.enter_context(Peer(server.sip_port)) for _ in range(count)]
    calls, consoles = [peer.connect(server) for peer in peers], []
    for number, (peer, call) in enumerate(zip(peers, calls, strict=True)):
        consoles.append(console := await Console.connect(server, f"{call.path}/media"))
        to = peer.ok.address_of("audio")
        stack.callback(Sender(peer.audio, to, console.tally, number / count).close)
        stack.callback(console.close)
    return consoles


async def add_from_sipp(server, stack, count):
    stack.enter_context(rig.Sipp("call", server.sip_port, "-m", count, "-r", 97, "-d", 3_000_000))

    def answer():
        found = until(lambda: len(c := server.calls(state="ringing", limit=1000)) == count and c)
        return [Call(server, call["id"]).answer() for call in found]

    calls = await asyncio.to_thread(answer)
    consoles = [await Console.connect(server, f"{call.path}/media") for call in calls]
    for console in consoles:
        stack.callback(console.close)
    return consoles


async def measure(process, tallies):
    await asyncio.sleep(2)
    before_s, stolen_s, began_s = rig.cpu_s(process), rig.stolen_s(), time.monotonic()
    loss, median_ms, tail_ms = await sound.window(tallies, SECONDS)
    share = (rig.cpu_s(process) - before_s) / (time.monotonic() - began_s)
    return loss, median_ms, tail_ms, share, (rig.stolen_s() - stolen_s) / SECONDS


async def ours(folder, counts, talking):
    with rig.server(folder) as server, contextlib.ExitStack() as stack:
        consoles = await timed_calls(server, stack)
        await asyncio.sleep(2)
        idle_mb, rows = rig.memory_mb(server), []
        for count in counts:
            consoles += await add_from_sipp(server, stack, count - len(consoles))
            for console in consoles:
                console.talks = talking
            figures = await measure(server, [console.tally for console in consoles])
            cost_mb = (rig.memory_mb(server) - idle_mb) / (count - TIMED)
            assert len(list((server.data / "recordings").iterdir())) == count
            rows.append((f"{count} calls, {'two' if talking else 'one'}-way", *figures, cost_mb))
        return rows


@contextlib.contextmanager
def bare_forwarder(sinks):
    command = [*rig.PINNED, sys.executable, forwarder.__file__]
    with Process(*sinks, command=command) as process:
        process.expect("^Port", len(sinks))
        yield process, [int(match[1]) for match in process.matching(r"^Port (\d+)")]


@contextlib.contextmanager
def rtpengine(sinks):
    def ask(**fields):
        pairs = "".join(f"{len(k)}:{k}{len(v)}:{v}" for k, v in sorted(fields.items()))
        control.sendto(f"{time.monotonic_ns()} d{pairs}e".encode(), ("127.0.0.1", port))
        return control.recv(9999).decode()

    flags = ("--foreground", "--log-stderr", "--table=-1", "--config-file=none", "--num-threads=1")
    flags += ("--interface=127.0.0.1", f"--listen-ng=127.0.0.1:{(port := free_port())}")
    command = [*rig.PINNED, program("rtpengine")]
    with Process(*flags, command=command) as process, udp_socket() as control:
        process.expect("Startup complete")
        ports = []
        for sink in sinks:
            call = {"call-id": f"call-{sink}", "from-tag": "a"}
            ask(command="offer", sdp=sdp(control.getsockname()[1]), **call)
            answer = ask(command="answer", sdp=sdp(sink), **call | {"to-tag": "b"})
            ports.append(int(re.search(r"m=audio (\d+)", answer)[1]))
        yield process, ports


async def baseline(start):
    """Neither speaks SIP, so all of their streams come from this process."""
    loop, tallies = asyncio.get_running_loop(), [Tally() for _ in range(BASELINE_CALLS)]
    with contextlib.ExitStack() as stack:
        sinks = [stack.enter_context(udp_socket()) for _ in tallies]
        process, ports = stack.enter_context(start([sink.getsockname()[1] for sink in sinks]))
        for number, (sink, port, tally) in enumerate(zip(sinks, ports, tallies, strict=True)):
            loop.add_reader(sink.fileno(), lambda s=sink, t=tally: t.add(s.recv(999)[12]))
            stack.callback(loop.remove_reader, sink.fileno())
            source = stack.enter_context(udp_socket())
            stack.callback(Sender(source, ("127.0.0.1", port), tally, number / len(ports)).close)
        return await measure(process, tallies)


def run():
    for name, start in (("a bare uvloop forwarder", bare_forwarder), ("rtpengine", rtpengine)):
        yield f"Baseline: {name}, {BASELINE_CALLS} streams", *uvloop.run(baseline(start))
    for counts, talking in ((LISTENING_CALLS, False), (TALKING_CALLS, True)):
        with rig.scratch() as folder:
            sound.write_for_sipp()
            yield from uvloop.run(ours(folder, counts, talking))


def main(options):
    repeated("G.711 calls", FORMS, run, options.runs)
