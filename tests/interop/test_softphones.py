"""baresip and Linphone: each registers, calls, is heard, hears, is seen and is called back."""

import sys

import pytest

from tests.support import ROOT, program
from tests.support.inputs import signals
from tests.support.processes import Process, Server
from tests.support.relay import write_certificate
from tests.support.softphones import LINPHONE_ON_LOOPBACK, VOICE_HZ, Baresip, Linphone

SECURE = ("srtp", "dtls_srtp", "ice")


@pytest.fixture(scope="module")
def centre(tmp_path_factory):
    folder = tmp_path_factory.mktemp("centre")
    certificate = write_certificate(folder / "centre.pem")
    with Server(folder, "--certificate", certificate, "--tls-port=0") as server:
        server.certificate = certificate
        yield server


@pytest.fixture
def server(centre):
    yield centre
    centre.hang_up_all()


def converse(call, phone, our_pitch_hz, looks_right):
    call.hears(VOICE_HZ)
    call.says(our_pitch_hz, lambda: phone.hears(our_pitch_hz))
    call.sees(looks_right)
    return call.get()


def is_the_chart(frame):
    return frame.shape == (240, 320, 3) and abs(signals.square_width(frame) - 40) <= 3


def has_detail(frame):
    return frame.std() > 10


@pytest.mark.parametrize(
    ("transport", "audio", "video", "account", "encryption"),
    [
        ("udp", "g711", "H264", "", None),
        ("tcp", "g722", "VP8", "", None),
        ("tls", "opus", "H264", ";mediaenc=srtp-mand", "SDES"),
        ("tls", "g711", "VP8", ";mediaenc=srtp", "SDES"),
        ("udp", "g711", "VP8", ";mediaenc=dtls_srtp;medianat=ice", "DTLS"),
    ],
    ids=["udp-h264", "tcp-vp8", "tls-srtp-h264", "tls-optional-srtp-vp8", "dtls-ice-vp8"],
)
def test_baresip(server, tmp_path, transport, audio, video, account, encryption):
    port = server.tls_port if transport == "tls" else server.sip_port
    domain = f"127.0.0.1:{port};transport={transport}"
    account += f";answermode=auto;video_codecs={video}"
    config = f"sip_cafile {server.certificate}"
    with Baresip(tmp_path, domain, account, config, audio, modules=SECURE) as phone:
        phone.registered().tell("dial", f"sip:911@{domain}")
        first = server.ringing().answer()
        seen = converse(first, phone, 700, is_the_chart)
        assert seen["caller"]["account"] == "alice"
        assert seen["return_path"]["protocol"] == transport.upper()
        assert seen["media"]["audio"]["codec"] == {"g711": "PCMU"}.get(audio, audio.upper())
        assert seen["media"]["video"]["codec"] == video
        first.post("hangup")
        phone.expect("terminated|session closed")
        again = converse(first.call_back().active(), phone, 1100, is_the_chart)
    for call in (seen, again):
        for stream in ("audio", "video"):
            assert (call["quality"][stream]["encryption"] or "")[:4] == (encryption or "")


def test_baresip_presses_keys_holds_writes_and_is_photographed(server, tmp_path):
    domain = f"127.0.0.1:{server.sip_port}"
    with Baresip(tmp_path, domain) as phone:
        phone.registered().tell("dial", f"sip:911@{domain}")
        call = server.ringing().answer()
        call.hears(VOICE_HZ)
        phone.tell("sndcode", "7")
        call.event("Caller pressed 7")
        phone.tell("hold")
        call.when(lambda call: call["state"] == "held")
        phone.tell("resume")
        call.active().hears(VOICE_HZ)
        assert call.post("text", text="Where are you?").json()["status"] == "applied"
        phone.expect(r"Where are you\?")
        call.sees(is_the_chart)
        assert call.jpeg(call.apply("snapshot")).startswith(b"\xff\xd8")
        assert call.apply("camera", False) is False
        assert call.frame() is None
        assert call.apply("camera", True) is True
        call.sees(is_the_chart)
        outcome = call.control("zoom", 2)
        assert (outcome["status"], "415" in outcome["reason"]) == ("unsupported", True)


def test_baresip_is_transferred(server, tmp_path):
    domain = f"127.0.0.1:{server.sip_port}"
    with Server(tmp_path) as other, Baresip(tmp_path, domain, video=False) as phone:
        phone.tell("dial", f"sip:911@{domain}")
        call = server.ringing().answer()
        target = f"sip:911@127.0.0.1:{other.sip_port}"
        assert call.post("transfer", target=target).json()["status"] == "applied"
        there = other.ringing()
        assert call.get()["transferring_to"] == target
        there.answer().hears(VOICE_HZ)
        ended = call.ended()
    assert (ended["end_reason"], ended["follow_up"]) == (f"transferred to {target}", None)


@pytest.mark.parametrize("encryption", ["none", "srtp", "dtls"])
def test_linphone(server, tmp_path, encryption):
    with Linphone(tmp_path, server.sip_port, f"media_encryption={encryption}") as phone:
        phone.registered().tell(f"call sip:911@{phone.domain}")
        first = server.ringing().answer()
        seen = converse(first, phone, 700, has_detail)
        assert seen["caller"]["account"] == "alice"
        assert [seen["media"][kind]["codec"] for kind in ("audio", "video")] == ["OPUS", "VP8"]
        assert bool(seen["quality"]["audio"]["encryption"]) == (encryption != "none")
        first.post("hangup")
        phone.expect("ended")
        phone.rate_hz = 8000  # Of what we offer, it takes PCMU.
        converse(first.call_back().active(), phone, 1100, has_detail)


def test_linphone_is_asked_for_video_and_writes(server, tmp_path):
    with Linphone(tmp_path, server.sip_port, video="automatically_initiate=0") as phone:
        phone.registered().tell(f"call sip:911@{phone.domain} --audio-only")
        call = server.ringing().answer()
        call.hears(VOICE_HZ)
        assert call.get()["streams"] == ["audio"]
        assert call.apply("camera", True) is True
        call.sees(has_detail)
        phone.tell(f"chat sip:911@{phone.domain} I cannot speak")
        call.event("Caller wrote: I cannot speak")
        assert call.post("text", text="Help is coming").json()["status"] == "applied"
        phone.expect("Help is coming")


def test_linphones_real_time_text_both_ways(server, tmp_path):
    program("linphonec")
    (tmp_path / ".local/share/linphone").mkdir(parents=True)
    (tmp_path / "rc").write_text(LINPHONE_ON_LOOPBACK)
    arguments = (tmp_path / "rc", f"sip:911@127.0.0.1:{server.sip_port}", "No puedo hablar ñ")
    command = [sys.executable, ROOT / "tests/support/linphone_text.py"]
    with Process(*arguments, command=command, env={"HOME": str(tmp_path)}) as phone:
        call = server.ringing().answer()
        assert call.event("Caller wrote: No puedo hablar ñ")["data"]["line"] == 1
        assert call.post("text", text="¿Dónde?").json()["value"] == "rtt"
        phone.expect(r"typed \?")
    assert "".join(match[1] for match in phone.matching("typed (.)")).strip() == "¿Dónde?"
