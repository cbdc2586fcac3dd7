"""Overload, floods and failing surroundings. The store's faults are in test_store.py."""

import contextlib
import json
import os
import socket
import threading
from datetime import UTC, datetime
from pathlib import Path

import pytest

from sip_stack.signalling.throttle import MAX_SILENT
from tests.support import program, until
from tests.support.peer import Peer, rtp, udp_socket
from tests.support.processes import PASSWORD, Agent, Call, Server, free_port


def test_over_capacity_a_call_gets_503_with_retry_after_until_there_is_room(tmp_path):
    with Server(tmp_path, config="max_calls = 1") as server, Peer(server.sip_port) as first:
        first.connect(server)
        with Peer(server.sip_port) as second:
            assert second.ask("OPTIONS").kind == 503
            refusal = second.final(second.invite())
            assert (refusal.kind, refusal["Retry-After"]) == (503, "5")
        assert "is full" in until(lambda: server.faults().get("capacity"))
        assert server.metric('firstminute_calls_turned_away_total{status="503"}') == 1
        first.ask("BYE")
        with Peer(server.sip_port) as third:
            third.connect(server)


def test_over_capacity_the_agent_is_diverted_to_the_overflow(server, tmp_path, stack):
    config = f'max_calls = 1\noverflow = "sip:911@127.0.0.1:{server.sip_port}"'
    with Server(tmp_path, config=config) as full, Peer(full.sip_port) as first:
        first.connect(full)
        with Agent(full.sip_port, stack, "--location=1,2,3", "--microphone=simulated"):
            call = server.ringing().answer()
            call.hears(220)
            assert call.when(lambda call: call["location"])["location"]["lat"] == 1


def test_one_source_cannot_take_the_last_of_the_room(tmp_path):
    with Server(tmp_path, config="max_calls = 20") as server, Peer(server.sip_port) as greedy:
        for number in range(20):
            greedy.invite(Call_ID=f"greedy-{number}")
        greedy.expect(503)
        with Peer(server.sip_port, host="127.0.0.2") as other:
            other.connect(server)


def test_a_caller_gets_through_another_sources_flood(tmp_path):
    def flood():
        while not enough.wait(0.005):
            for datagram in datagrams:
                flooder.send(datagram)

    enough = threading.Event()
    with (
        Server(tmp_path, config="max_messages_per_s = 100") as server,
        Peer(server.sip_port, host="127.0.0.2") as flooder,
        Peer(server.sip_port) as peer,
    ):
        datagrams = [flooder.build("INVITE", Call_ID=f"flood-{n}") for n in range(50)]
        (flooding := threading.Thread(target=flood, daemon=True)).start()
        try:
            until(lambda: server.metric("firstminute_sip_dropped_total") > 5000)
            invite = peer.invite()
            # Repeated as by any phone: the kernel drops what comes while the server has no CPU.
            until(lambda: not peer.silent_on(180, 0.5), pause=lambda: peer.send(invite.data))
            call = server.ringing(sip_call_id=peer.call_id).answer()
            peer.ok = peer.acknowledge(peer.final(invite))
            peer.talk(500)
            call.hears(500)
        finally:
            enough.set()
            flooding.join()


def test_connections_that_say_nothing_cannot_crowd_out_a_call(tmp_path):
    def open_files():
        return len(os.listdir(f"/proc/{server.popen.pid}/fd"))

    with Server(tmp_path) as server, contextlib.ExitStack() as stack:
        earlier = stack.enter_context(Peer(server.sip_port, "TCP"))
        earlier.connect(server)
        before = open_files()
        for port, start in ((server.sip_port, b"INVITE sip:9"), (server.http_port, b"GET /ap")):
            for _ in range(MAX_SILENT + 100):
                stack.enter_context(socket.create_connection(("127.0.0.1", port))).send(start)
        stack.enter_context(Peer(server.sip_port, "TCP")).connect(server)
        until(lambda: open_files() < before + 2 * MAX_SILENT + 20)
        assert earlier.ask("BYE").kind == 200


def test_the_kernel_probes_a_connection_whose_peer_may_have_vanished(server):
    def timer():
        ends = f"0100007F:{server.sip_port:04X} 0100007F:{peer.port:04X}"
        rows = Path("/proc/net/tcp").read_text().splitlines()
        kind, ticks = next(row for row in rows if ends in row).split()[5].split(":")
        return kind == "02" and int(ticks, 16) / os.sysconf("SC_CLK_TCK")

    with Peer(server.sip_port, "TCP") as peer:
        peer.ask("OPTIONS")
        assert 40 < until(timer) <= 60


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2"])
def test_a_strangers_rtp_is_not_heard_and_takes_nothing_over(server, peer, host):
    call = peer.connect(server)
    peer.talk(500)
    call.hears(500)
    with udp_socket(host) as stranger:
        for number in range(100):
            stranger.sendto(rtp(9000 + number, bytes(160), ssrc=99), peer.ok.address_of("audio"))
        peer.listen()
        peer.hears(700, wait=lambda heard: call.says(700, heard))
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.recv(999)
    peer.hush()
    peer.ask("BYE")
    recorded = call.http.get(f"{call.path}/recording").content
    assert b"\x84\x82" * 160 not in recorded  # What µ-law zeros decode to.
    assert call.get()["media"]["audio"]["lost"] == 0


def test_a_console_that_reads_nothing_holds_up_nobody(server, peer):
    call = peer.connect(server)
    with contextlib.ExitStack() as stack:
        for path in ("/api/events", f"{call.path}/media"):
            stalled = stack.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stalled.connect(("127.0.0.1", server.http_port))
            stalled.send(
                f"GET {path} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n"
                f"Authorization: {server.http.headers['Authorization']}\r\n\r\n".encode()
            )
            assert stalled.recv(12) == b"HTTP/1.1 101"
        for burst in range(20):  # 16 MB of sound, which is more than any socket holds.
            for number in range(50):
                packet = rtp(40_000 + 50 * burst + number, b"\xff" * 8000, ssrc=8)
                peer.audio.sendto(packet, peer.ok.address_of("audio"))
                if number % 10 == 0:
                    peer.ask("OPTIONS")
        peer.talk(500)
        call.hears(500)
        assert peer.ask("BYE").kind == 200
        assert call.ended()


def test_a_clock_that_jumps_is_reported_and_disturbs_no_call(tmp_path):
    def shift_clock(days):
        (tmp_path / "next").write_text(f"{days:+}d")
        (tmp_path / "next").rename(offset)  # The server must never read half a file.

    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    (offset := tmp_path / "offset").write_text("+0")
    env = {"LD_PRELOAD": str(library or program("faketime")), "FAKETIME_NO_CACHE": "1"}
    env |= {"FAKETIME_TIMESTAMP_FILE": str(offset), "DONT_FAKE_MONOTONIC": "1"}
    env |= {"NO_FAKE_STAT": "1"}  # Or Python would find all its bytecode out of date, and compile.
    with Server(tmp_path, env=env) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        peer.talk(500)
        for days in (400, -400):
            shift_clock(days)
            until(lambda days=days: f"{days * 86400:+} s" in server.faults().get("clock", ""))
            call.hears(500)
            call.post("notes", text=f"after {days} days").raise_for_status()
        peer.ask("BYE")
        times = [datetime.fromisoformat(event["at"]) for event in call.get("events")]
        assert times == sorted(times)
        assert abs((datetime.now(UTC) - times[-1]).total_seconds()) < 60
        shift_clock(0)
        until(lambda: not server.faults())


def test_sigterm_lets_calls_end_and_takes_no_more(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer, Peer(server.sip_port) as late:
        call = peer.connect(server)
        server.popen.terminate()
        server.expect("draining 1 calls")
        assert server.http.get("/healthz").status_code == 503
        assert late.final(late.invite()).kind == 503
        peer.talk(500)
        call.hears(500)
        peer.ask("BYE")
        assert server.wait() == 0
    with Server(tmp_path) as server:
        assert Call(server, call.id).get()["end_reason"] == "the caller hung up"


@pytest.mark.parametrize(("config", "again"), [("drain_s = 0.3", False), ("", True)])
def test_draining_ends_at_its_limit_or_a_second_signal(tmp_path, config, again):
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        peer.connect(server)
        server.popen.terminate()
        server.expect("draining")
        if again:
            server.popen.terminate()
        peer.respond(peer.expect("BYE"), 200)
        assert server.wait() == 0


def test_after_a_crash_the_call_is_offered_for_callback_and_the_agent_redials(tmp_path, stack):
    port = f"--sip-port={free_port()}"
    with Server(tmp_path, port) as server, Agent(server.sip_port, stack) as agent:
        first = server.ringing().answer()
        agent.expect("(?i)answered|connected")
        server.popen.kill()
        server.wait()
        with Server(tmp_path, port) as server:
            assert [call["id"] for call in server.calls(needs_attention=True)] == [first.id]
            (again,) = server.when(lambda: server.calls(state="ringing"), timeout_s=60)
            assert Call(server, again["id"]).answer().active()


def test_logs_and_metrics_say_what_happened_and_nothing_of_the_caller(tmp_path):
    with Server(tmp_path, "-vv", config='log_format = "json"') as server:
        with Peer(server.sip_port, user="zebedee") as peer:
            call = peer.connect(server)
            session = peer.hello()
            peer.ask("MESSAGE", "I have taken insulin", "text/plain")
            peer.reads(171.25)
            assert server.metric('firstminute_calls{state="active"}') == 1
            peer.ask("BYE")
        assert server.metric("firstminute_answer_seconds_count") == 1
        shown, token = server.http.get("/metrics").text, server.http.headers["Authorization"]
    logged = [json.loads(line) for line in server.lines if line.startswith("{")]
    events = [line["event"] for line in logged if line.get("call") == call.id]
    assert events == ["ringing", "answered", "ended"]
    private = ("zebedee", "insulin", "171.25", PASSWORD, token[7:], session["relay"]["password"])
    assert [word for word in private if word in server.output + shown] == []


def test_metrics_are_only_for_the_addresses_that_are_named(tmp_path):
    with Server(tmp_path, "--set=metrics_from=['192.0.2.0/24']") as server:
        assert server.http.get("/metrics").status_code == 403
