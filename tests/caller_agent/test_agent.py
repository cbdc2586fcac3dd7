"""`firstminute call` against a hand-written server. Every test runs on both stacks."""

import contextlib
import json
import os
import pty
import select
import signal
import socket
import subprocess
import time

import pytest

from caller_agent.agent import REGISTRATION_WAIT_S
from control_protocol import pidf
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import parts_of
from tests.support import PATIENCE_S, START_S
from tests.support.peer import CONTROL, Peer, sdp
from tests.support.processes import COMMAND, Agent, free_port


@pytest.fixture
def far():
    with Peer() as far:
        yield far


def await_start(far):
    assert select.select([far.socket], [], [], START_S)[0]


def command(far, number, control, value=None):
    assert far.say(type="command", id=number, control=control, value=value).kind == 200
    result = far.hear("result")
    assert result["id"] == number
    return result


def test_it_sends_its_location_says_hello_and_hangs_up(far, stack):
    with Agent(far.port, stack, "--location", "-33.9,151.2,20", "--name", 'A "B"') as agent:
        invite = far.accept()
        hello = far.hear("hello")
        assert command(far, 1, "locate")["status"] == "applied"
        far.acknowledge(far.ask("INVITE", sdp(far.audio_port, "8")))
        agent.press("q")
        far.respond(far.expect("BYE"), 200)
        assert agent.wait() == 0
    request = sip.parse(invite.data)
    (part,) = [p for p in parts_of(request) if p.content_type == pidf.CONTENT_TYPE]
    assert invite.start == "INVITE urn:service:sos SIP/2.0"
    assert stack in invite["User-Agent"]
    assert sip.address(request, "From").name == 'A "B"'
    assert invite["Geolocation"] == f"<cid:{part.content_id}>"
    assert str(pidf.read(part.content)) == "-33.90000, 151.20000 within 20 m"
    assert (hello["version"], hello["controls"], hello["sharing"]) == (1, ["locate"], "video")


def test_a_hello_that_was_overtaken_does_not_come_back_to_undo_a_newer_one(far, stack):
    def hellos(sharing):
        def is_one(message):
            return message.kind == "MESSAGE" and message.json.get("sharing") == sharing

        return is_one

    with Agent(far.port, stack) as agent:
        far.accept()
        stale = far.receive(hellos("video"))
        agent.press("a")
        far.respond(far.receive(hellos("audio")), 200)
        far.respond(stale, 500)
        far.ask("OPTIONS")  # By its answer, the agent has seen the 500.
        with pytest.raises(TimeoutError):
            far.receive(lambda m: hellos("video")(m) and m["CSeq"] != stale["CSeq"], 0.5)
        far.ask("BYE")


def test_only_a_control_message_inside_the_call_is_obeyed(far, stack, chart_file):
    zoom = json.dumps({"type": "command", "id": 1, "control": "zoom", "value": 40})
    with Agent(far.port, stack, "--camera", chart_file) as agent:
        far.accept()
        far.ask("MESSAGE", zoom + "\x1b[2J", "text/plain")
        far.ask("MESSAGE", zoom, CONTROL, To="<sip:caller@127.0.0.1>", Call_ID="another")
        far.ask("MESSAGE", zoom, CONTROL, To="<sip:caller@127.0.0.1>")
        # pjsua2 answers these with 200 by itself, so only their effect tells.
        far.ask("MESSAGE", zoom, CONTROL, Call_ID="another")
        far.ask("MESSAGE", zoom, CONTROL, From="<sip:x@127.0.0.1>;tag=guess")
        assert command(far, 2, "exposure", 1)["status"] == "applied"
        while (values := far.hear("hello")["values"])["exposure"] != 1:
            pass
        assert values["zoom"] == 1
        far.ask("BYE")
        assert agent.wait() == 0
    assert [m[0] for m in agent.matching("^Call-taker: .*")] == ["Call-taker: Exposure 1 EV"]
    assert agent.matching("^Call-taker wrote: ")
    assert "\x1b" not in agent.output


def test_each_command_gets_a_true_result_and_a_repeat_does_not_run(
    far, stack, chart_file, tmp_path
):
    with Agent(far.port, stack, "--camera", chart_file, "--outbox", tmp_path) as agent:
        far.accept()
        assert command(far, 1, "snapshot") == command(far, 1, "snapshot")
        assert len(list(tmp_path.glob("*.jpg"))) == 1
        refusals = [
            ("zoom", 41, "invalid"),
            ("camera", {"on": 1}, "invalid"),
            ("laser", 1, "unsupported"),
            ("torch", True, "unsupported"),
            ("facing", "front", "unsupported"),
            ("focus", None, "unsupported"),
            ("volume", 3, "unsupported"),
            ("measure", "heart_sounds", "unsupported"),
        ]
        for number, (control, value, status) in enumerate(refusals, 2):
            result = command(far, number, control, value)
            assert result["status"] == status
            assert control in result["reason"]
        far.ask("MESSAGE", "{", CONTROL)
        assert "not JSON" in far.hear("status")["text"]
        far.ask("BYE")
        agent.expect("Pictures not sent: 1, kept in")


def test_audio_only_contacts_neither_video_nor_relay(far, stack, chart_file):
    flags = ("--camera", chart_file, "--share=audio")
    with socket.create_server(("127.0.0.1", 0)) as door, Agent(far.port, stack, *flags) as agent:
        far.accept()
        port = door.getsockname()[1]
        whip = {"url": f"http://127.0.0.1:{port}/", "token": "t"}
        relay = {"host": "127.0.0.1", "port": port, "user": "u", "password": "p"}
        far.say(type="session", whip=whip, relay=relay)
        for number, order in enumerate(
            [("camera", True), ("snapshot", None), ("measure", "pulse")]
        ):
            assert command(far, number, *order)["status"] == "denied"
        agent.press("t")
        agent.expect("No picture: the caller shares audio only")
        assert not select.select([door], [], [], 0.5)[0]
        agent.press("v")  # The same door is used as soon as the caller allows it.
        assert select.select([door], [], [], PATIENCE_S)[0]
        far.ask("BYE")


@pytest.mark.parametrize("quits_mid_renewal", [False, True])
def test_it_renews_its_registration_and_cancels_an_unanswered_call(far, stack, quits_mid_renewal):
    with Agent(far.port, stack, "--user=alice") as agent:
        first = far.expect("REGISTER")
        far.respond(first, 200, more=f"Contact: {first['Contact']};expires=9\r\nExpires: 9\r\n")
        invite = far.expect("INVITE")
        far.respond(invite, 180)
        renewal = far.receive(lambda m: m.kind == "REGISTER" and m["CSeq"] != first["CSeq"], 9)
        renewed = f"Contact: {first['Contact']};expires=600\r\n"
        if not quits_mid_renewal:
            far.respond(renewal, 200, more=renewed)
        agent.expect("^Ringing")
        agent.popen.terminate()
        far.respond(far.expect("CANCEL"), 200)
        far.respond(invite, 487)
        if quits_mid_renewal:
            far.expect("ACK")
            far.respond(renewal, 200, more=renewed)
        far.respond(far.receive(lambda m: m.kind == "REGISTER" and m["Expires"] == "0"), 200)
        assert agent.wait() == 0


def test_a_silent_registrar_and_missing_devices_do_not_stop_the_call(far, stack):
    missing = ("--camera=/dev/video99", "--microphone=missing.wav", "--speaker=/no/where.wav")
    began_s = time.monotonic()
    with Agent(far.port, stack, "--user=alice", *missing) as agent:
        far.accept()
        assert time.monotonic() - began_s >= REGISTRATION_WAIT_S  # The registrar had its chance.
        assert far.hear("hello")["controls"] == []
        far.ask("BYE")
        assert agent.wait() == 0
    for cause in ("no camera or file at /dev/video99", "missing.wav", "/no/where.wav"):
        assert agent.matching(f"{cause}.*calling without it")


def test_a_failed_call_says_why_and_exits_1(far, stack):
    with Agent(far.port, stack) as agent:
        far.respond(far.expect("INVITE"), 404)
        assert agent.wait() == 1
        agent.expect("the call failed: 404")
    with Agent(free_port(), stack, "--transport=tcp") as agent:
        assert agent.wait() == 1
        agent.expect("the call failed")


def test_on_a_terminal_the_sharing_stays_in_view_and_keys_need_no_enter(far, stack, chart_file):
    process, terminal = pty.fork()
    if process == 0:
        flags = [
            f"--stack={stack}",
            f"--camera={chart_file}",
            "--microphone=none",
            "--speaker=none",
        ]
        os.execv(COMMAND[0], [*COMMAND, "call", f"sip:911@127.0.0.1:{far.port}", *flags])

    def read_until(text, screen=b""):
        while text not in screen:
            screen += os.read(terminal, 999)

    with open(terminal, "wb", 0) as keyboard, contextlib.ExitStack() as on_failure:
        on_failure.callback(os.waitpid, process, 0)
        on_failure.callback(os.kill, process, signal.SIGKILL)
        await_start(far)
        far.accept()
        read_until(b"\x1b[7m Sharing audio, pictures and live video | CAMERA LIVE")
        keyboard.write(b"a")
        read_until(b"\x1b[7m Sharing audio only | camera off")
        far.ask("BYE")
        status = os.waitpid(process, 0)[1]
        on_failure.pop_all()
    assert status == 0


def test_with_no_standard_input_it_runs_for_its_duration(far, stack):
    call = [*COMMAND, "call", "911", f"--server=127.0.0.1:{far.port}", f"--stack={stack}"]
    with subprocess.Popen([*call, "--duration=1"], stdin=subprocess.DEVNULL) as agent:
        await_start(far)
        far.accept()
        far.respond(far.expect("BYE"), 200)
    assert agent.returncode == 0
