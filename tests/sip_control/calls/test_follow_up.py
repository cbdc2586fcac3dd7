"""Abandoned and dropped calls, callbacks, and transfers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.sip_control.test_registrar import register
from tests.support.peer import Peer, rtp
from tests.support.processes import Call, Server

SIPFRAG = "message/sipfrag"


def abandon(server, peer, **headers):
    invite = peer.invite(**headers)
    call = server.ringing(sip_call_id=peer.call_id)
    peer.ask("CANCEL", sequence=1, Via=invite["Via"])
    peer.request("ACK", sequence=1, Via=invite["Via"], To=peer.expect(487)["To"])
    call.ended()
    return call


def waiting(server):
    return [(call["id"], call["follow_up"]) for call in server.calls(needs_attention=True)]


def test_an_abandoned_call_stays_across_a_restart_until_it_is_dealt_with(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer:
        call = abandon(server, peer)
    with Server(tmp_path) as server:
        assert waiting(server) == [(call.id, "abandoned")]
        call = Call(server, call.id)
        for note in ("a pocket dial", "twice"):
            assert call.post("dismiss", note=note).json()["dealt_with_by"] == "ann"
        assert waiting(server) == []
    with Server(tmp_path) as server:
        events = Call(server, call.id).get("events")
        assert [event["kind"] for event in events] == ["ringing", "ended", "follow_up"]
        assert (events[-1]["text"], waiting(server)) == ("Dealt with by ann: a pocket dial", [])


@pytest.mark.parametrize(
    ("reason", "follow_up"),
    [(None, None), ("Q.850;cause=16", None), ('SIP;cause=408;text="RTP timeout"', "dropped")],
)
def test_a_bye_is_a_drop_only_if_it_blames_the_network(server, peer, reason, follow_up):
    call = peer.connect(server)
    peer.ask("BYE", Reason=reason)
    assert call.ended()["follow_up"] == follow_up
    assert call.post("dismiss").status_code == (200 if follow_up else 409)


def test_a_caller_who_vanishes_is_flagged_then_dropped_but_a_silent_one_stays(tmp_path):
    config = "sip_t1_s = 0.1\nno_media_s = 0.3\ndead_call_s = 3"
    with (
        Server(tmp_path, config=config) as server,
        Peer(server.sip_port) as gone,
        Peer(server.sip_port) as silent,
    ):
        kept, lost = silent.connect(server), gone.connect(server)
        for peer in (gone, silent):
            peer.audio.sendto(rtp(1, b"\xff" * 160), peer.ok.address_of("audio"))
        while lost.get()["state"] != "ended":
            silent.respond(silent.expect("OPTIONS"), 200)
        flags = [e["data"]["contact"] for e in lost.get("events") if e["kind"] == "contact"]
        # It was flagged before its one packet too, if that was slow to come.
        assert (flags[-2:], waiting(server)) == (["no_media", "lost"], [(lost.id, "dropped")])
        assert "vanished" in lost.get()["end_reason"]
        assert gone.expect("BYE")
        assert kept.get()["state"] == "active"
        silent.talk(500)
        kept.when(lambda call: call["contact"] == "ok")
        assert kept.event("back in contact")


@pytest.mark.parametrize("protocol", ["UDP", "TCP"])
def test_a_callback_that_gets_through_settles_the_call(server, protocol):
    incident = "<urn:emergency:uid:incidentid:1:x>;purpose=emergency-IncidentId"
    with Peer(server.sip_port, protocol) as peer:
        call, first_call_id = abandon(server, peer, Call_Info=incident), peer.call_id
        refused = call.call_back()
        assert "already calling back" in call.post("callback").json()["detail"]
        assert refused.post("controls", control="zoom", value=2).status_code == 409
        peer.respond(peer.expect("INVITE"), 486)
        assert "486" in refused.ended()["end_reason"]
        assert waiting(server) == [(call.id, "abandoned")]
        peer.forget()
        again = refused.call_back()
        invite = peer.accept()
        assert invite.start == f"INVITE sip:caller@127.0.0.1:{peer.port} SIP/2.0"
        assert (invite["Priority"], invite["In-Reply-To"]) == ("psap-callback", first_call_id)
        assert invite["Call-Info"] == incident
        assert peer.audio.recv(999)
        seen = again.active().get()
        assert (seen["callback_of"], seen["answered_by"]) == (call.id, "ann")
        assert call.event("called back and got through")
        assert waiting(server) == []
        assert "has not ended" in again.post("callback").json()["detail"]
        assert peer.ask("BYE").kind == 200


def test_through_a_proxy_the_asserted_identity_is_tried_first(server, peer):
    via = (
        f"SIP/2.0/UDP 127.0.0.1:{peer.port};branch=z9hG4bKa, SIP/2.0/UDP 127.9.9.9;branch=z9hG4bKb"
    )
    peer.invite(Via=via, P_Asserted_Identity="<tel:+12025550123>")
    (call := server.ringing(sip_call_id=peer.call_id)).post("hangup")
    again = call.call_back()
    peer.respond(peer.receive(lambda m: m.start.startswith("INVITE tel:+12025550123")), 404)
    invite = peer.receive(lambda m: m.start.startswith("INVITE sip:caller@"))
    peer.respond(invite, 180)
    again.post("hangup")
    assert peer.expect("CANCEL")["Via"] == invite["Via"]


def test_a_registered_phone_is_found_where_it_is_now_but_a_pretender_is_not(server):
    with (
        Peer(server.sip_port, user="alice") as old,
        Peer(server.sip_port, user="alice") as new,
        Peer(server.sip_port, user="alice") as pretender,
    ):
        register(old)
        old.sequence = 0
        real, false = abandon(server, old), abandon(server, pretender)
        register(new, Contact="*", Expires=0)
        register(new)
        real.call_back()
        new.respond(new.expect("INVITE"), 603)
        false.call_back()
        pretender.respond(pretender.expect("INVITE"), 603)
        register(new, Expires=0)
        assert old.silent_on("INVITE", 0.1)


def test_a_registration_from_before_the_caller_moved_is_not_tried_first(server):
    with Peer(server.sip_port, user="alice") as old, Peer(server.sip_port) as new:
        register(old)
        call = old.connect(server)
        new.call_id, new.local, new.remote = old.call_id, old.local, old.remote
        assert new.ask("OPTIONS", sequence=99).kind == 200
        call.post("hangup")
        new.respond(new.expect("BYE"), 200)
        call.call_back()
        new.respond(new.expect("INVITE"), 603)
        old.sequence = 100
        register(old, Expires=0)
        assert old.silent_on("INVITE", 0.1)


def test_a_caller_with_no_address_cannot_be_called_back(server, peer):
    peer.local = "<sip:anonymous@anonymous.invalid>;tag=1"
    response = abandon(server, peer, Contact=None).post("callback")
    assert (response.status_code, "no address" in response.json()["detail"]) == (409, True)


def refer(call, peer, status=202, target="sip:911@other.invalid"):
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(call.post, "transfer", target=target)
        peer.respond(request := peer.expect("REFER"), status)
    peer.forget()
    return request, outcome.result().json()


def test_a_transfer_keeps_the_call_until_the_other_side_has_answered(tmp_path):
    config = '[transfer_targets]\nFire = "sip:fire@other.invalid"'
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        assert list(server.http.get("/api/calls/transfer-targets").json()) == ["Fire"]
        assert call.post("transfer", target="sip:a>\r\nX: y").status_code == 422
        assert (
            server.log_in("bob").post(f"{call.path}/transfer", json={"target": "Fire"}).status_code
            == 409
        )
        assert refer(call, peer, 405)[1]["status"] == "unsupported"
        assert refer(call, peer)[1]["status"] == "applied"
        peer.ask("NOTIFY", "SIP/2.0 486 Busy Here", SIPFRAG, Event="refer")
        assert call.event(r"failed \(486 Busy Here\); the call stays")
        assert refer(call, peer, target="Fire")[0]["Refer-To"] == "<sip:fire@other.invalid>"
        assert call.post("transfer", target="Fire").status_code == 409
        peer.ask("NOTIFY", "SIP/2.0 180 Ringing", SIPFRAG, Event="refer")
        assert (call.get()["state"], call.get()["transferring_to"]) == ("active", "Fire")
        assert peer.ask("NOTIFY", "SIP/2.0 200 OK", SIPFRAG, Event="refer;id=3").kind == 200
        peer.respond(peer.expect("BYE"), 200)
        assert (call.ended()["end_reason"], waiting(server)) == ("transferred to Fire", [])


def test_a_caller_who_leaves_during_a_transfer_is_not_forgotten(server, peer):
    refer(call := peer.connect(server), peer)
    peer.ask("BYE")
    assert call.ended()["follow_up"] == "dropped"
