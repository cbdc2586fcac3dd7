"""`firstminute probe`, against our own programs and against baresip."""

import json
import re
from xml.etree import ElementTree

import pytest

from tests.support import START_S
from tests.support.peer import CONTROL, Peer
from tests.support.processes import PASSWORD, Agent, Process, Server, run
from tests.support.relay import write_certificate
from tests.support.softphones import Baresip

pytestmark = pytest.mark.timeout(300)  # Each starts several programs in turn.


def table(output):
    rows = re.findall(r"(?m)^(\S+) +(pass|FAIL|skip) +[\d.]+ s  (.*)$", output)
    return {name: (status, detail) for name, status, detail in rows}


def failures(output):
    return {name: detail for name, (status, detail) in table(output).items() if status == "FAIL"}


@pytest.mark.parametrize(
    ("bound", "host", "transport"),
    [("127.0.0.1", "127.0.0.1", "udp"), ("127.0.0.1", "127.0.0.1", "tls"), ("::1", "[::1]", "tcp")],
)
def test_our_server_passes_and_no_call_taker_hears_of_it(tmp_path, bound, host, transport):
    certificate, junit = write_certificate(tmp_path / "c.pem"), tmp_path / "junit.xml"
    flags = (f"--host={bound}", "--certificate", certificate, "--tls-port=0")
    with Server(tmp_path, *flags) as server, server.socket("/api/events") as feed:
        port = server.tls_port if transport == "tls" else server.sip_port
        flags = ("--user=alice", "--junit", junit, "--ca-file", certificate)
        uri = f"sip:911@{host}:{port};transport={transport}"
        probe = run("probe", uri, *flags, env={"FIRSTMINUTE_PASSWORD": PASSWORD})
        assert server.calls() == []
        assert json.loads(feed.recv())["type"] == "sync"
        with pytest.raises(TimeoutError):
            feed.recv(0)
    found = table(probe.stdout)
    assert ({status for status, _ in found.values()}, probe.returncode) == ({"pass"}, 0), (
        probe.stdout
    )
    for name in ("audio-g722", "audio-pcmu", "audio-pcma", "audio-opus", "srtp-sdes", "srtp-dtls"):
        assert "our tone echoed" in found[name][1]
    assert "SHA-256" in found["register"][1]
    suite = ElementTree.parse(junit).find("testsuite")
    assert [case.get("name") for case in suite] == list(found)
    assert (suite.get("tests"), suite.get("failures")) == ("24", "0")


def test_baresip_fails_for_what_it_lacks(tmp_path):
    with Baresip(tmp_path, account=";regint=0;answermode=auto") as phone:
        uri = f"sip:alice@127.0.0.1:{phone.port}"
        careful = run("probe", uri)
        assert not phone.matching("Call established")
        live = run("probe", uri, "--live", "--junit", tmp_path / "junit.xml")
    assert list(failures(careful.stdout)) == ["call"]
    assert "404 Not Found: it has no test service" in careful.stdout
    assert failures(live.stdout) == {
        "prack": "INVITE got 420 Bad Extension",
        "session-timer": "the 200 has no Session-Expires",
        "update": "UPDATE got 501 Not Implemented",
        "unknown-body": "INVITE got 500 Call Error",  # It reads no multipart body.
        "location": "INVITE got 500 Call Error",
        **dict.fromkeys(
            ("audio-g722", "audio-opus", "srtp-sdes", "srtp-dtls"),  # Their modules are not loaded.
            "INVITE got 488 Not Acceptable Here",
        ),
        "text-real-time": "it declined m=text",
        "control": "MESSAGE (application/control) got 415 Unsupported Media Type",
    }
    assert (careful.returncode, live.returncode) == (1, 1)
    assert live.stdout.endswith("12 passed, 11 failed, 1 skipped\n")
    ladder = ElementTree.parse(tmp_path / "junit.xml").find(".//*[@name='control']/failure").text
    assert re.search(r"\|<-+ 415 Unsupported Media Type \(MESSAGE\) -+\|", ladder)
    assert ladder in live.stdout


def test_a_silent_or_untrusted_host_fails_in_bounded_time(tmp_path):
    with Peer() as silent:
        probe = run("probe", f"127.0.0.1:{silent.port}", "--timeout=0.3")
    assert failures(probe.stdout) == {
        "options": "no response to OPTIONS within 0.3 s",
        "call": "no answer to INVITE within 0.3 s",
    }
    certificate = write_certificate(tmp_path / "c.pem")
    with Server(tmp_path, "--certificate", certificate, "--tls-port=0") as server:
        probe = run("probe", f"sips:127.0.0.1:{server.tls_port}", "--only=call")
    assert "its certificate is not trusted" in failures(probe.stdout)["call"]
    assert "no check named 'radio'" in run("probe", "sip:127.0.0.1", "--only=radio").stderr


def listening(*flags):
    probe = Process("probe", "--listen=127.0.0.1:0", *flags)
    with probe.starting():
        probe.port = int(probe.expect(r"127.0.0.1:(\d+)")[1])
    return probe


def test_our_agent_passes_as_a_caller(stack, chart_file):
    flags = ("--camera", chart_file, "--location=1,2,3", "--share=pictures", "--user=anyone")
    with listening() as probe, Agent(probe.port, stack, *flags):
        assert probe.wait(START_S) == 0
    assert probe.lines[-1] == "14 passed, 0 failed, 0 skipped", probe.output


def test_baresip_as_a_caller_lacks_the_control_protocol(tmp_path):
    with listening("--timeout=3") as probe, Baresip(tmp_path, account=";regint=0") as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{probe.port}")
        assert probe.wait(START_S) == 1
    assert failures(probe.output) == {
        "hello": "no hello within 3 s",
        "unsupported": "MESSAGE (application/control) got 415 Unsupported Media Type",
    }
    assert table(probe.output)["audio"] == ("pass", "PCMU comes")


def test_a_caller_that_obeys_anything_is_caught():
    only = "--only=invalid,repeat,sharing,chat,outside-call,hang-up"
    with listening(only) as probe, Peer(probe.port) as careless:
        careless.acknowledge(careless.final(careless.invite()))
        careless.say(type="hello", sharing="pictures", controls=["zoom"])
        while (request := careless.receive(lambda m: m.kind in ("MESSAGE", "BYE"))).kind != "BYE":
            careless.respond(request, 200)
            result = request.json | {"type": "result", "status": "applied"}
            careless.request("MESSAGE", json.dumps(result), CONTROL)
        careless.respond(request, 200)
        assert probe.wait(START_S) == 1
    assert list(failures(probe.output)) == ["invalid", "repeat", "sharing", "chat", "outside-call"]
