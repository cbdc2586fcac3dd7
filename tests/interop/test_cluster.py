"""docker-compose.yml's own commands: real Kamailio, PostgreSQL, coturn, the relay and two nodes."""

import contextlib
import itertools
import json
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import yaml
from PyQt6.QtCore import Qt

from tests.sip_control.devices.test_device import send_picture
from tests.sip_control.store.test_store import sql
from tests.support import PATIENCE_S, ROOT, until
from tests.support.compose import Compose
from tests.support.console import Seat
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Agent, Call

pytestmark = pytest.mark.timeout(300)  # Whichever test comes first also starts the centre.

NODES = ("server", "second")
WAITING = 60


class Centre(Compose):
    def __init__(self, folder):
        super().__init__(folder, ROOT / "deploy/cluster/example.env")
        self.port = self.variables["PROXY_PORT"]

    def up(self):
        super().up()
        for name in NODES:
            until(lambda name=name: self.takes_calls(name))
        return self

    def is_thought_down(self, name):
        said = self.running["kamailio"].matching(rf":{self.running[name].sip_port} is (\w+)")
        return bool(said) and said[-1][1] == "down"

    def kill(self, name):
        self.running[name].popen.kill()
        self.running[name].wait()

    def restart_the_killed(self):
        for name in NODES:
            if self.running[name].popen.poll() is not None:
                self.restart(name)

    def restart(self, name):
        self.start(name)
        self.wait_for(name)
        until(lambda: self.takes_calls(name))

    def takes_calls(self, name):
        """Kamailio sends it a call, which the other node has heard of."""
        if self.is_thought_down(name):
            return False
        with Peer(self.port) as peer:
            node = self.rings(peer, self.other(name)).get()["node"]
            self.cancel(peer)
        return node == name

    def other(self, name):
        return self.running[NODES[1 - NODES.index(name)]]

    def rings(self, peer, seen_from):
        peer.invite()
        peer.expect(180)
        return seen_from.ringing(sip_call_id=peer.call_id)

    def cancel(self, peer):
        peer.request("CANCEL", sequence=peer.sequence, Via=peer.invitation["Via"])
        to = peer.expect(487)["To"]
        peer.request("ACK", sequence=peer.sequence, Via=peer.invitation["Via"], To=to)


class Phone(Peer):
    """Follows the route that the proxy has recorded."""

    route = None

    def build(self, *arguments, **options):
        return super().build(*arguments, **{"Route": self.route} | options)

    def acknowledge(self, ok, body=""):
        self.route = ", ".join(reversed(ok.all("Record-Route")))
        self.uri = re.search("<(.*?)>", ok["Contact"])[1]
        return super().acknowledge(ok, body)


@pytest.fixture(scope="module")
def shared_centre(tmp_path_factory):
    with Centre(tmp_path_factory.mktemp("cluster")) as centre:
        yield centre.up()


@pytest.fixture
def centre(shared_centre):
    """Kamailio takes a node that has stalled for one that is down, until it next answers."""
    until(lambda: not any(map(shared_centre.is_thought_down, NODES)))
    yield shared_centre
    shared_centre.restart_the_killed()
    shared_centre.running["server"].hang_up_all()


def test_the_compose_file_is_valid_and_holds_no_secret():
    path = ROOT / "docker-compose.yml"
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec", path]
    subprocess.run(check, check=True)
    stages = dict(re.findall(r"(?s)AS (\w+)\n(.*?)(?=\nFROM|$)", (ROOT / "Dockerfile").read_text()))
    for service in yaml.safe_load(path.read_text())["services"].values():
        assert service.get("user") or "\nUSER firstminute" in stages[service["build"]["target"]]
        assert service["healthcheck"]["test"]
        for name, value in service["environment"].items():
            if re.search("SECRET|PASSWORD|DATABASE", name):
                assert re.fullmatch(rf"\$\{{{name}(:-|:\?.*)\}}", value)


def test_by_default_it_is_the_server_and_the_relay(tmp_path):
    with Compose(tmp_path) as compose:
        assert set(compose.up().running) == {"server", "relay"}
        server, picture = compose.running["server"], signals.jpeg()
        with Peer(server.sip_port) as peer:
            call = peer.connect(server)
            assert call.jpeg(send_picture(peer, peer.hello()["relay"], picture)) == picture
            peer.ask("BYE")
        server.popen.terminate()
        assert server.wait() == 0
        assert not compose.is_healthy("server")


def test_with_no_database_and_no_node_kamailio_still_answers(tmp_path):
    with Centre(tmp_path) as centre:
        centre.start("kamailio")
        assert centre.wait_for("kamailio").expect("No database: calls are taken")
        with Peer(centre.port) as peer:
            refusal = peer.final(peer.invite())
            assert (refusal.kind, refusal["Retry-After"]) == (503, "5")


def test_a_call_on_one_node_is_handled_from_the_other(centre, tmp_path, stack):
    speaker = tmp_path / "speaker.wav"
    flags = ["--user=alice", "--camera=simulated", "--microphone=simulated", f"--speaker={speaker}"]
    flags += ["--await-callback", f"--transport={'tcp' if stack == 'builtin' else 'udp'}"]
    with Agent(centre.port, stack, *flags) as agent:
        agent.expect("Registered as alice")
        found = centre.running["server"].ringing()
        call = Call(centre.other(found.get()["node"]), found.id).answer()
        call.hears(220)
        call.says(700, lambda: signals.has_pitch(signals.played(speaker), 700))
        call.sees()
        assert call.apply("zoom", 12) == 12
        assert call.by("bob").post("controls", control="zoom", value=2).status_code == 409
        picture = call.jpeg(name := call.apply("snapshot"))
        with sql(None, centre.database) as raw:
            until(lambda: raw.execute("SELECT 1 FROM location WHERE username = 'alice'").fetchall())
        call.post("hangup")
        agent.expect("^Call ended")
        for node in NODES:
            past = Call(centre.running[node], call.id)
            assert past.jpeg(name) == picture
            assert len(past.http.get(f"{past.path}/recording").content) > 10_000
            assert b'"problems": []' in past.export().read("manifest.json")
        again = call.call_back().active()
        again.hears(220)
        agent.press("q")
        assert again.ended()["end_reason"] == "the caller hung up"


def test_a_wrong_password_cannot_register_but_can_call(centre):
    with Agent(centre.port, "builtin", "--user=alice", password="wrong") as agent:
        agent.expect("Not registered")
        assert centre.running["second"].ringing().answer().active()


def test_one_of_two_call_takers_on_different_nodes_wins(centre):
    with Phone(centre.port) as peer, ThreadPoolExecutor() as pool:
        call = centre.rings(peer, centre.running["server"])
        rivals = [call, Call(centre.running["second"], call.id).by("bob")]
        assert sorted(pool.map(lambda c: c.post("answer").status_code, rivals)) == [200, 409]


def test_text_from_outside_the_dialog_finds_its_node(centre):
    with Phone(centre.port) as peer:
        call = peer.connect(centre.running["server"])
        peer.remote, peer.route, peer.uri = None, None, "sip:911@127.0.0.1"
        for number in range(3):
            assert peer.ask("MESSAGE", f"line {number}", "text/plain", Call_ID=number).kind == 200
        assert call.event("line 2")


def test_a_body_that_is_too_large_is_refused_by_either_node(centre):
    with Phone(centre.port) as peer:
        call = centre.rings(peer, centre.running["server"])
        for node in map(centre.running.get, NODES):
            with socket.create_connection(("127.0.0.1", node.http_port), PATIENCE_S) as client:
                client.sendall(
                    f"POST {call.path}/notes HTTP/1.1\r\nHost: x\r\nContent-Length: {10**10}\r\n"
                    f"Authorization: {node.http.headers['Authorization']}\r\n\r\n".encode()
                    + bytes(70_000)
                )
                assert client.recv(12) == b"HTTP/1.1 413"


def test_only_a_node_may_speak_for_a_user(centre):
    node, claim = centre.running["server"], {"name": "sam", "role": "supervisor"}
    claim = json.dumps(claim | {"address": "127.0.0.1", "is_a_console": False})
    for secret in ("", "guess"):
        headers = {"x-node-user": claim, "x-node-secret": secret}
        assert (
            httpx.get(f"{node.url}/api/calls", headers=headers, trust_env=False).status_code == 401
        )


def test_calls_go_on_across_the_nodes_while_the_database_is_gone(centre):
    first, postgres = centre.running["server"], centre.running["postgres"]
    with Phone(centre.port) as one, Phone(centre.port) as two:
        postgres.crash()
        try:
            calls = [peer.connect(first) for peer in (one, two)]
            assert {call.get()["node"] for call in calls} == set(NODES)
            for peer, call in zip((one, two), calls, strict=True):
                peer.talk(500)
                call.hears(500)
                assert peer.ask("MESSAGE", "said in the outage", "text/plain").kind == 200
            assert until(lambda: "database" in first.faults())
        finally:
            postgres.start()
        with sql(None, centre.database) as raw:
            kept = "SELECT call_id FROM events WHERE text LIKE '%said in the outage%'"
            until(lambda: {row[0] for row in raw.execute(kept)} == {call.id for call in calls})
        assert [call.get()["state"] for call in calls] == ["active"] * 2


class Chatter(threading.Thread):
    """A caller who talks, and sends text and pictures until nobody acknowledges them."""

    def __init__(self, peer, call):
        super().__init__(daemon=True)
        self.peer, self.call, self.node = peer, call, call.get()["node"]
        self.lines, self.pictures, self.enough = [], {}, threading.Event()
        self._relay = peer.hello()["relay"]
        peer.talk(500)
        self.start()

    def run(self):
        with contextlib.suppress(AssertionError, OSError):
            for number in itertools.takewhile(lambda _: not self.enough.wait(0.1), range(10**6)):
                assert self.peer.ask("MESSAGE", f"line {number}.", "text/plain").kind == 200
                self.lines.append(f"line {number}.")
                if number % 4 == 0:
                    picture = signals.jpeg(number)
                    self.pictures[send_picture(self.peer, self._relay, picture)] = picture

    def is_all_in(self, call):
        said = " ".join(event["text"] for event in call.get("events"))
        assert [line for line in self.lines if line not in said] == []
        for name, picture in self.pictures.items():
            assert call.http.get(f"{call.path}/images/{name}").content == picture
        return self.lines and self.pictures


@pytest.mark.parametrize("victim", NODES)
def test_a_node_is_killed_under_load(centre, victim):
    doomed, survivor = centre.running[victim], centre.other(victim)
    with contextlib.ExitStack() as stack:
        phones = (stack.enter_context(Phone(centre.port, user=f"u{n}")) for n in itertools.count())
        chatters = [Chatter(peer, peer.connect(survivor)) for peer in itertools.islice(phones, 8)]
        stack.callback(lambda: [chatter.enough.set() for chatter in chatters])
        lost, kept = ([c for c in chatters if (c.node == victim) == on] for on in (True, False))
        waiting = list(itertools.islice(phones, WAITING))
        assert victim in {centre.rings(peer, survivor).get()["node"] for peer in waiting}
        seat = stack.enter_context(Seat(f"{doomed.url},{survivor.url}")).log_in("bob")
        seat.until(lambda: all(len(chatter.pictures) > 2 for chatter in chatters))
        assert lost
        assert kept

        centre.kill(victim)
        newcomers = list(itertools.islice(phones, 4))
        for peer in newcomers:
            peer.invite()
        for peer in newcomers:
            peer.expect(180)
        assert survivor.ringing(sip_call_id=newcomers[0].call_id)

        def offered():
            return {call["id"] for call in survivor.calls(needs_attention=True, limit=1000)}

        survivor.when(lambda: offered() >= {chatter.call.id for chatter in lost})
        survivor.when(lambda: victim in survivor.faults().get("node", ""))
        seat.until(lambda: seat.desk.queue.rows.item(0).data(Qt.ItemDataRole.UserRole) in offered())
        for chatter in chatters:
            chatter.enough.set()
            chatter.join()
            assert chatter.is_all_in(chatter.call)
        for chatter in kept:
            chatter.call.hears(500)
            seen = chatter.call.get()
            assert (seen["state"], seen["answered_by"]) == ("active", "ann")
            assert seen["media"]["audio"]["lost"] == 0

        def ringing():
            return {call["sip_call_id"] for call in survivor.calls(state="ringing", limit=1000)}

        def offered_though_ringing():
            missed = survivor.calls(needs_attention=True, limit=1000)
            return {call["sip_call_id"] for call in missed} & {peer.call_id for peer in waiting}

        survivor.when(lambda: ringing() >= {peer.call_id for peer in waiting})
        survivor.when(lambda: not offered_though_ringing())
        assert offered() >= {chatter.call.id for chatter in lost}
        first = lost[0]
        assert b'"problems": []' in first.call.export().read("manifest.json")
        assert len(first.call.http.get(f"{first.call.path}/recording").content) > 10_000
        again = first.call.call_back()
        assert first.peer.accept()["Priority"] == "psap-callback"
        assert again.active()
        survivor.when(lambda: first.call.id not in offered())
    centre.restart(victim)
    assert until(lambda: "node" not in survivor.faults())


def test_a_waiting_call_moves_to_a_node_that_was_down_when_it_came(centre):
    centre.kill("second")
    until(lambda: centre.is_thought_down("second"))
    with Phone(centre.port) as peer:
        centre.rings(peer, centre.running["server"])
        centre.restart("second")
        centre.kill("server")
        survivor = centre.running["second"]

        def ringing():
            return [c["node"] for c in survivor.calls(state="ringing", sip_call_id=peer.call_id)]

        survivor.when(lambda: "second" in ringing())
