"""The SIPp scenarios that we ship, and SIPp's own."""

import subprocess

import pytest

from tests.support import ROOT, START_S, program
from tests.support.processes import Agent, Call, Process, Server, free_port

SCENARIOS = ROOT / "deploy/sipp"


def loopback(port, timeout_s=30):
    where = ["-i", "127.0.0.1", "-mi", "127.0.0.1", "-ci", "127.0.0.1", "-p", str(port)]
    return [program("sipp"), *where, "-timeout", f"{timeout_s}s", "-timeout_error", "-nostdin"]


def dial(server, folder, *flags):
    command = [*loopback(free_port(), START_S), *map(str, flags), f"127.0.0.1:{server.sip_port}"]
    sipp = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert sipp.returncode == 0, sipp.stdout + sipp.stderr


@pytest.mark.parametrize("transport", ["u1", "t1"])
def test_sipps_stock_uac_completes_calls_to_911(tmp_path, transport):
    with Server(tmp_path, "--auto-answer") as server:
        load = ("-m", 50, "-r", 50, "-d", 100)
        dial(server, tmp_path, "-sn", "uac", "-s", "911", "-t", transport, *load)
        # SIPp may take a repeat of the INVITE's 200 for the BYE's, and so leave a moment early.
        server.when(lambda: all(call["ended_at"] for call in server.calls()))
        assert [call["end_reason"] for call in server.calls()] == ["the caller hung up"] * 50


def test_our_scenarios_for_an_answering_point(tmp_path):
    with Server(tmp_path, "--auto-answer") as server:
        for name in ("ng911-call", "late-offer-and-hold"):
            dial(server, tmp_path, "-sf", SCENARIOS / f"{name}.xml", "-s", "sos", "-m", 1)
        held, located = server.calls()
        assert located["location"]["radius_m"] == 25
        assert located["nena_call_id"].startswith("urn:emergency:uid:callid:")
        assert Call(server, located["id"]).event("Caller wrote: This is a test")
        events = Call(server, held["id"]).get("events")
        assert [e["text"] for e in events if e["kind"] == "hold"][-1] == "Off hold"


def test_the_agent_obeys_commands_from_sipp(stack, chart_file):
    port = free_port()
    scenario = ("-sf", SCENARIOS / "commands.xml", "-m", 1)
    with (
        Process(*scenario, command=loopback(port, START_S)) as sipp,
        Agent(port, stack, "--camera", chart_file, "--share=pictures") as agent,
    ):
        assert (sipp.wait(), agent.wait()) == (0, 0), sipp.output
    assert agent.matching("^Call-taker: Zoom 1.8×")
