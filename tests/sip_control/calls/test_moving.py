"""Nothing is lost when a caller moves, or when one request overtakes another."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from sip_stack.signalling.invite_usage import TRIES
from tests.support.peer import Peer, sdp
from tests.support.processes import Call, Server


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


def test_behind_a_proxy_a_text_is_sent_anew_to_the_callers_new_contact(server, peer):
    call = peer.connect(server, Record_Route=f"<sip:127.0.0.1:{peer.port};lr>")
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(call.post, "text", text="Stay there")
        lost = peer.expect("MESSAGE")
        peer.acknowledge(peer.ask("INVITE", sdp(peer.audio_port), Contact="<sip:c@moved.invalid>"))
        again = peer.receive(lambda m: m.start.startswith("MESSAGE sip:c@moved.invalid"))
        peer.respond(again, 200)
        assert (again.body, outcome.result().json()["status"]) == ("Stay there", "applied")
    assert again["Via"] != lost["Via"]  # Or the proxy would take it for a retransmission.


@pytest.mark.parametrize(
    ("route", "fields", "method", "status"),
    [
        ("text", {"text": "Stay there"}, "MESSAGE", 200),
        ("transfer", {"target": "sip:911@other.invalid"}, "REFER", 202),
    ],
)
def test_a_request_that_was_overtaken_is_made_again(server, peer, route, fields, method, status):
    call = peer.connect(server)
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(call.post, route, **fields)
        peer.respond(first := peer.expect(method), 500)
        peer.respond(peer.receive(lambda m: m.kind == method and m.data != first.data), status)
        assert outcome.result().json()["status"] == "applied"


def test_a_phone_that_always_answers_500_is_not_asked_for_ever(server, peer):
    call, tries = peer.connect(server), set()
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(call.post, "text", text="Stay there")
        while len(tries) < TRIES:
            peer.respond(text := peer.expect("MESSAGE"), 500)
            tries.add(text.data)
        assert "500" in outcome.result().json()["reason"]


def test_a_late_message_is_taken_in_a_callback_too(server, peer):
    (first := peer.connect(server)).post("hangup")
    peer.respond(peer.expect("BYE"), 200)
    call = first.call_back()
    peer.accept()
    assert peer.ask("OPTIONS", sequence=9).kind == 200
    assert peer.ask("MESSAGE", "upstairs", "text/plain", sequence=8).kind == 200
    assert call.event("Caller wrote: upstairs")


def test_a_call_whose_caller_moved_is_stored_whole(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as old:
        call = old.connect(server)
        with on_new_flow(old, server, "UDP") as new:
            assert new.ask("BYE").kind == 200
        live = call.ended()
    with Server(tmp_path) as server:
        stored = Call(server, call.id).get()
    assert (stored["end_reason"], stored["return_path"]["port"]) == ("the caller hung up", new.port)
    assert stored["return_path"] == live["return_path"]


def via(peer):
    return f"SIP/2.0/{peer.protocol} 127.0.0.1:{peer.port};rport;branch=z9hG4bK{peer.call_id}"
