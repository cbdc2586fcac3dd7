"""A caller whose connection is replaced loses nothing, and nothing happens twice."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.peer import Peer


def on_new_flow(old, server, protocol):
    new = Peer(server.sip_port, protocol)
    new.call_id, new.local, new.remote = old.call_id, old.local, old.remote
    new.sequence = old.sequence
    return new


@pytest.mark.parametrize("protocol", ["UDP", "TCP"])
def test_a_command_follows_the_caller_and_a_repeated_text_shows_once(server, protocol):
    with Peer(server.sip_port, protocol) as old, ThreadPoolExecutor() as pool:
        call = old.connect(server)
        old.hello()
        old.final(text := old.request("MESSAGE", "upstairs", "text/plain", Via=via(old)))
        outcome = pool.submit(call.apply, "zoom", 2)
        command = old.hear("command", status=100)
        with on_new_flow(old, server, protocol) as new:
            new.send(text.data)
            assert new.final(text).kind == 200
            new.ask("OPTIONS")
            assert new.hear("command") == command
            new.say(type="result", id=command["id"], status="applied", value=2)
            assert outcome.result() == 2
    assert sum("upstairs" in event["text"] for event in call.get("events")) == 1


@pytest.mark.parametrize("is_answered", [False, True])
def test_an_invite_that_is_repeated_over_tcp_is_the_same_call(server, is_answered):
    with Peer(server.sip_port) as old, Peer(server.sip_port, "TCP") as new:
        invite = old.invite()
        call = server.ringing(sip_call_id=old.call_id)
        if is_answered:
            call.answer()
        new.send(invite.data.replace(b"SIP/2.0/UDP", b"SIP/2.0/TCP"))
        if not is_answered:
            new.expect(180)
            call.answer()
        assert new.final(invite).kind == 200
        assert len(server.calls(sip_call_id=old.call_id)) == 1


def via(peer):
    return f"SIP/2.0/{peer.protocol} 127.0.0.1:{peer.port};rport;branch=z9hG4bK{peer.call_id}"
