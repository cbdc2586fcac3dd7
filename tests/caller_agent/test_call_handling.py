"""The agent's text, callbacks, transfers and usage reports, with a real server."""

import pytest

from caller_agent.telephony.callback import WINDOW_S, CallbackWindow
from sip_stack.signalling import message as sip
from sip_stack.signalling.transport import Flow
from tests.support.agents import MEASURING_S, connected, registered_before_dialling
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Agent, Server
from tests.support.relay import write_certificate


def test_text_both_ways_by_message_and_usage_reports(server, stack):
    def at_full_rate():
        """Each report covers two seconds, and a stall lowers the rates in that one."""
        load = (quality := call.get()["quality"])["device"]
        return load and 55 < load["received_kbps"] < 90 < load["sent_kbps"] and quality

    with Agent(server.sip_port, stack, "--camera=simulated") as agent:
        call = server.ringing()
        agent.press("mquiet, ¡pleasx\x7fe!\n")  # Its q and p are letters here, not commands.
        agent.expect("To be sent once someone answers")
        assert call.answer().event("Caller wrote: quiet, ¡please!")
        assert call.post("text", text="Stay hidden").json()["value"] == "message"
        agent.expect("^Call-taker wrote: Stay hidden")
        quality = server.when(at_full_rate, MEASURING_S)
    assert 1 < quality["device"]["cpu_percent"] < 400
    assert quality["video"]["packets"] > 0 == quality["video"]["lost"]


def test_tls_srtp_opus_and_real_time_text(tmp_path):
    certificate, speaker = write_certificate(tmp_path / "c.pem"), tmp_path / "speaker.wav"
    with Server(tmp_path, "--certificate", certificate, "--tls-port=0") as server:
        with Agent(server.tls_port, "builtin", "--transport=tls") as distrustful:
            assert distrustful.wait() == 1
            distrustful.expect("its certificate is not trusted")
        flags = [
            "--transport=tls",
            "--ca-file",
            certificate,
            "--codec=opus",
            "--rtt",
            "--user=alice",
        ]
        flags += ["--microphone=simulated", "--speaker", speaker, "--await-callback"]
        with Agent(server.tls_port, "pjsua2", *flags) as agent:
            agent.expect("TLS needs the builtin stack")
            first = server.ringing().answer()
            first.hears(220)
            first.says(700, lambda: signals.has_pitch(signals.played(speaker), 700))
            assert first.get()["media"]["audio"]["codec"] == "OPUS"
            first.post("hangup")
            agent.expect("^Call ended")
            call = first.call_back().active()
            agent.expect("^Connected", 2)
            agent.press("mupstairs")
            assert call.event("Caller wrote: upstairs")["data"]["line"] == 1  # With no Enter.
            assert call.post("text", text="We see it").json()["value"] == "rtt"
            agent.expect("^Call-taker wrote: We see it")
            for each in (first, call):
                assert each.get()["quality"]["audio"]["encryption"].startswith("SDES")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_callback_is_answered_on_speaker_with_the_camera_off(server, stack, transport):
    flags = ("--camera=simulated", "--microphone=simulated")
    with Agent(
        server.sip_port, stack, *flags, f"--transport={transport}", "--await-callback"
    ) as agent:
        first = server.ringing().answer()
        first.sees()
        first.apply("microphone", False)
        agent.press("q")
        agent.expect("^Call ended. A callback within 30 minutes")
        first.ended()
        call = first.call_back()
        values = call.when(lambda call: call["device"])["device"]["values"]
        assert (values["microphone"], values["camera"]) == (True, False)
        call.hears(220)
        assert call.apply("zoom", 5) == 5  # Its id is 1 again, and must not count as a repeat.
        call.apply("camera", True)
        call.sees()
        call.post("hangup")
        agent.expect("^Call ended", 2)
        agent.press("q")
        assert agent.wait() == 0


def test_nothing_but_its_own_servers_callback_is_answered(stack, tmp_path):
    def ring(peer, **headers):
        peer.remote, peer.call_id = None, sip.token()
        peer.local = f"<sip:911@127.0.0.1>;tag={sip.token()}"
        return peer.final(peer.invite(**headers))

    callback, speaker = {"Priority": "psap-callback"}, f"--speaker={tmp_path}/speaker.wav"
    with Peer() as far, Agent(far.port, stack, speaker, "--await-callback") as agent:
        far.accept()
        during = (far.call_id, far.local, far.remote)
        assert ring(far, **callback).kind == 486
        far.call_id, far.local, far.remote = during
        far.ask("BYE")
        agent.expect("^Call ended")
        with Peer(far.target[1]) as stranger:
            stranger.uri = far.uri
            assert ring(stranger, **callback).kind == 403
        assert ring(far).kind == 403
        assert ring(far, In_Reply_To="another-call", **callback).kind == 403
        far.forget()
        far.acknowledge(ring(far, **callback))
        while not far.hear("hello")["values"]["speaker"]:
            pass
        far.ask("BYE")
        agent.expect("^Call ended", 2)
    assert len(agent.matching("is calling back")) == 1


def test_it_exits_once_the_wait_for_a_callback_is_over(stack):
    with Peer() as far, Agent(far.port, stack, "--await-callback=1") as agent:
        far.accept()
        far.ask("BYE")
        agent.expect("^Call ended. A callback within")
        assert agent.wait() == 0


def test_the_window_closes_30_minutes_after_the_emergency_call():
    now_s, invite = [1], sip.make_request("INVITE", "x", [("Priority", "psap-callback")])
    window = CallbackWindow(Flow("UDP", "127.0.0.1", 5), lambda: now_s[0])
    assert window.refusal(invite, "127.0.0.1", 5) == 403
    for call_id in ("emergency", "callback"):
        window.call_began(call_id)
        window.call_ended()
        now_s[0] += WINDOW_S / 2
        assert window.refusal(invite, "127.0.0.1", 5) is None
    assert window.refusal(invite, "127.0.0.2", 5) == 403
    now_s[0] += 1
    assert (WINDOW_S, window.refusal(invite, "127.0.0.1", 5)) == (1800, 403)


def test_a_transfer_takes_sound_location_and_controls_along(server, stack, tmp_path):
    flags = ("--camera=simulated", "--microphone=simulated", "--location=1,2,3", "--user=alice")
    with Server(tmp_path) as other, Agent(server.sip_port, stack, *flags) as agent:
        call = connected(server)
        call.apply("zoom", 2)
        call.post("transfer", target=f"sip:nobody@127.0.0.1:{other.sip_port}")
        assert call.event(r"transfer .* failed \(404")
        call.hears(220)
        call.post("transfer", target=f"sip:911@127.0.0.1:{other.sip_port}")
        there = other.ringing()
        call.hears(220)
        there.answer().hears(220)
        assert call.ended()["end_reason"].startswith("transferred to")
        assert there.when(lambda call: call["location"])["location"]["lat"] == 1
        there.when(lambda call: call["device"])
        assert there.apply("zoom", 9) == 9
        there.sees()
        there.post("hangup")
        assert agent.wait() == 0


def test_a_whole_call_over_ipv6_which_pjsua2_lacks(tmp_path):
    flags = ("--camera=simulated", "--microphone=simulated", "--user=alice")
    with (
        Server(tmp_path, "--host=::1") as server,
        Agent(server.sip_port, "pjsua2", *flags, f"--server=[::1]:{server.sip_port}") as agent,
    ):
        call = server.ringing().answer()
        call.hears(220)
        call.sees()
        assert call.jpeg(call.apply("snapshot"))
        assert call.get()["caller"]["registered"] or not registered_before_dialling(agent)
