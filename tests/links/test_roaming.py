"""The agent's call outlasts a change of network, and finds a way through one that filters."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sip_control.config import Config
from sip_control.runtime.certificate import self_signed
from tests.support import ROOT, program, until
from tests.support.agents import connected
from tests.support.compose import Daemon
from tests.support.links import CENTRE, Network
from tests.support.links.calls import talking_agent
from tests.support.processes import free_port

UDP, TCP = "meta l4proto udp", "meta l4proto tcp"
LARGE_UDP = "meta l4proto udp meta length > 1400"
INVITES = f"{UDP} @th,64,48 0x{b'INVITE'.hex()}"

_pitches_hz = itertools.cycle(range(500, 1500, 100))


@pytest.fixture(scope="module")
def centre(tmp_path_factory):
    folder = tmp_path_factory.mktemp("centre")
    with Network() as network, network.server(folder) as server:
        yield network, server


@pytest.fixture
def network(centre):
    return centre[0]


@pytest.fixture
def server(centre):
    network, server = centre
    yield server
    network.unblock()
    network.shape("clear")
    server.hang_up_all()


def works(call, agent):
    """Sound passes both ways, and a command is obeyed."""
    call.apply("locate")
    call.hears(220)
    call.says(pitch_hz := next(_pitches_hz), lambda: agent.hears(pitch_hz))


def sent(call, start):
    return [rung for rung in call.get("sip") if rung["summary"].startswith(start)]


def while_a_command_is_lost(call, mend):
    """The command's outcome, if `mend` is called only once the server has sent it."""
    with ThreadPoolExecutor() as pool:
        before = sum('"command"' in rung["text"] for rung in sent(call, "MESSAGE"))
        outcome = pool.submit(call.control, "locate")
        until(lambda: sum('"command"' in r["text"] for r in sent(call, "MESSAGE")) > before)
        mend()
        return outcome.result()["status"]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_one_call_outlasts_every_change_of_network(network, server, stack, transport, tmp_path):
    flags = (f"--transport={transport}", "--user=alice", "--await-callback")
    with talking_agent(network, server, stack, tmp_path, *flags) as agent:
        agent.expect("^Ringing")
        network.move()
        works(call := connected(server), agent)
        call.event("^Phone: changed network")

        network.shape("dead")
        assert (
            while_a_command_is_lost(call, lambda: (network.move(), network.shape("clear")))
            == "applied"
        )
        works(call, agent)

        network.forget_mappings()
        works(call, agent)

        with network.offline():
            agent.press("mare you there\n")
            agent.expect("^No contact")
            network.move()
        works(call, agent)
        agent.expect("^Back in contact")
        agent.expect("^You wrote: are you there")
        assert sum("are you there" in event["text"] for event in call.get("events")) == 1
        assert len(agent.matching("^Calling")) == 1
        own = f"c=IN IP4 {network._addresses[0]}"
        until(lambda: own in sent(call, "INVITE")[-1]["text"])

        call.post("hangup")
        agent.expect("^Call ended")
        callback = call.call_back()
        callback.when(lambda now: now["device"])
        works(callback, agent)


def test_tls_and_srtp_outlast_a_move(network, tmp_path):
    certificate, parts = (
        tmp_path / "both.pem",
        self_signed(Config(advertised_host=CENTRE), tmp_path),
    )
    certificate.write_bytes(b"".join(part.read_bytes() for part in parts))
    with network.server(tmp_path, "--certificate", certificate, "--tls-port=0") as server:
        flags = (
            "--transport=tls",
            f"--server={CENTRE}:{server.tls_port}",
            "--ca-file",
            certificate,
        )
        with talking_agent(network, server, "builtin", tmp_path, *flags) as agent:
            works(call := connected(server), agent)
            network.move()
            call.event("^Phone: changed network")
            works(call, agent)
            assert call.get()["quality"]["audio"]["encryption"].startswith("SDES")


@pytest.fixture
def proxy(server, tmp_path):
    """The flag that sends an agent through the cluster's Kamailio."""
    program("kamailio")
    listen, start = f"{CENTRE}:{free_port()}", ["setsid", ROOT / "deploy/cluster/start-kamailio"]
    env = {
        "FIRSTMINUTE_DATABASE": "",
        "TMPDIR": str(tmp_path),
        "PATH": f"{os.environ['PATH']}:/usr/sbin",
    }
    with Daemon(listen, f"{CENTRE}:{server.sip_port}", command=start, env=env):
        yield f"--server={listen}"


def test_behind_the_clusters_proxy_only_a_ringing_call_is_dialled_again(
    network, server, stack, proxy, tmp_path
):
    with talking_agent(network, server, stack, tmp_path, proxy) as agent:
        agent.expect("^Ringing")
        first = server.ringing()
        network.move()
        first.ended()
        works(call := connected(server), agent)
        network.move()
        works(call, agent)
        assert len(agent.matching("^Calling")) == 2


def test_behind_the_proxy_a_command_follows_a_caller_whose_reinvite_is_overtaken(
    network, server, stack, proxy, tmp_path
):
    with talking_agent(network, server, stack, tmp_path, proxy) as agent:
        works(call := connected(server), agent)
        network.block(INVITES)
        network.move()
        call.event("^Phone: changed network")
        assert while_a_command_is_lost(call, network.unblock) == "applied"
        works(call, agent)
        assert len(agent.matching("^Calling")) == 1


def test_a_call_that_was_ended_unheard_is_dialled_again(network, server, stack, tmp_path):
    with talking_agent(network, server, stack, tmp_path) as agent:
        agent.expect("^Ringing")
        network.forget_mappings()
        works(first := connected(server), agent)
        with network.offline():
            first.post("hangup")
            first.ended()
            network.move()
        agent.expect("Dialling again")
        works(connected(server), agent)


def test_with_udp_blocked_text_and_pictures_go_by_tcp(network, server, stack, tmp_path):
    network.block(UDP)
    flags = ("--user=alice", "--camera=simulated", "--share=pictures")
    with talking_agent(network, server, stack, tmp_path, *flags) as agent:
        agent.expect("no answer to UDP, so the call goes over TCP")
        agent.expect("^Registered as alice")
        call = connected(server)
        call.event("^Phone: its network gives no answer to UDP")
        call.event("^Phone: no sound reaches the caller.*Text and pictures still work")
        agent.expect("^No sound is getting through.*Text and pictures still work: press m")
        agent.press("tmI cannot hear you\n")
        call.event("I cannot hear you")
        server.when(lambda: call.get("images"))
        network.unblock()
        call.event("^Phone: sound reaches the caller again")
        works(call, agent)


def test_controls_go_on_by_tcp_after_a_move_to_a_network_without_udp(
    network, server, stack, tmp_path
):
    with talking_agent(network, server, stack, tmp_path) as agent:
        call = connected(server)
        network.block(UDP)
        network.move()
        call.event("^Phone: its network gives no answer to UDP")
        call.apply("locate")
        assert len(agent.matching("^Calling")) == 1


@pytest.mark.parametrize(
    ("transport", "blocked", "told"),
    [
        ("udp", [LARGE_UDP], "large UDP packets, so the call goes over TCP"),
        ("udp", [LARGE_UDP, TCP], "large UDP packets or TCP, so the call goes over UDP"),
        ("tcp", [TCP], "TCP, so the call goes over UDP"),
    ],
)
def test_a_call_and_its_location_pass_a_filter(
    network, server, stack, tmp_path, transport, blocked, told
):
    for match in blocked:
        network.block(match)
    with talking_agent(network, server, stack, tmp_path, f"--transport={transport}") as agent:
        call = connected(server)
        call.event(f"^Phone: its network gives no answer to {told}")
        call.when(lambda now: now["location"])
        works(call, agent)
        assert not server.calls(state="ringing")


def test_a_call_dialled_with_no_signal_rings_once_by_tcp(network, server, stack, tmp_path):
    network.block(UDP)
    network.shape("dead")
    with talking_agent(network, server, stack, tmp_path) as agent:
        network.shape("clear")
        agent.expect("^Ringing")
        call = connected(server)
        assert " over TCP " in call.get("events")[0]["text"]
        call.apply("locate")
        assert not server.calls(state="ringing")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_caller_with_no_account_is_called_back_where_they_moved_to(
    network, server, stack, transport, tmp_path
):
    flags = (f"--transport={transport}", "--await-callback")
    with talking_agent(network, server, stack, tmp_path, *flags) as agent:
        call = connected(server)
        network.move()
        call.event("^Phone: changed network")
        call.post("hangup")
        agent.expect("^Call ended")
        callback = call.call_back()
        callback.when(lambda now: now["device"])
        network.move()
        callback.event("^Phone: changed network")
        works(callback, agent)
