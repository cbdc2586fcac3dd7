"""The agent and the server with a real Kamailio between them."""

import pytest

from tests.support import ROOT, START_S, program, until
from tests.support.compose import Daemon
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import PASSWORD, Agent, free_port, run


class Kamailio(Daemon):
    def __init__(self, folder, server, *defines):
        self.port = free_port()
        defines += (f'ANSWERING_POINT="sip:127.0.0.1:{server.sip_port}"', f'PASSWORD="{PASSWORD}"')
        flags = ("-DD", "-E", "-Y", folder, "-f", ROOT / "deploy/kamailio.cfg")
        flags += ("-l", f"127.0.0.1:{self.port}", *(f for name in defines for f in ("-A", name)))
        super().__init__(*flags, command=["setsid", program("kamailio")])
        with self.starting(), Peer(self.port) as peer:
            peer.uri = f"sip:nobody@127.0.0.1:{self.port}"
            until(lambda: peer.request("OPTIONS") and not peer.silent_on(404, 0.1), START_S)


@pytest.mark.parametrize(("transport", "defines"), [("udp", ()), ("tcp", ("CHALLENGE_CALLS",))])
def test_the_agent_registers_calls_and_is_called_back(server, tmp_path, stack, transport, defines):
    speaker = tmp_path / "speaker.wav"
    flags = ["--user=carol", f"--transport={transport}", "--location=1,2,3", "--await-callback"]
    flags += ["--camera=simulated", "--microphone=simulated", f"--speaker={speaker}"]
    with Kamailio(tmp_path, server, *defines) as proxy, Agent(proxy.port, stack, *flags) as agent:
        agent.expect("Registered as carol")
        call = server.ringing().answer()
        call.hears(220)
        call.says(700, lambda: signals.has_pitch(signals.played(speaker), 700))
        call.sees()
        assert call.apply("zoom", 12) == 12
        assert call.get()["location"]["lat"] == 1
        call.post("hangup")
        agent.expect("^Call ended")
        again = call.call_back().active()
        again.hears(220)
        assert again.apply("zoom", 3) == 3
        agent.press("q")
        assert again.ended()["end_reason"] == "the caller hung up"
    for rung in call.get("sip") + again.get("sip"):
        assert rung["peer"] == f"UDP 127.0.0.1:{proxy.port}"
    bye = next(rung["text"] for rung in call.get("sip") if rung["summary"] == "BYE")
    assert f"Route: <sip:127.0.0.1:{proxy.port};" in bye
    assert again.get()["dialled"].startswith("sip:carol@127.0.0.1")


def test_the_probe_passes_through_it(server, tmp_path):
    with Kamailio(tmp_path, server) as proxy:
        uri, password = f"sip:911@127.0.0.1:{proxy.port}", {"FIRSTMINUTE_PASSWORD": PASSWORD}
        probe = run("probe", uri, "--user=carol", env=password)
    assert probe.stdout.endswith("24 passed, 0 failed, 0 skipped\n"), probe.stdout
