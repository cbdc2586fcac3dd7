"""The server hears a caller whose RTP moves, restarts or breaks the rules, or else says why not."""

import contextlib
import csv
import re
import time

import pytest

from control_protocol import media
from sip_stack.streams.codecs import AUDIO_CODECS, Encoder
from sip_stack.streams.path import bind_pair
from tests.support import PATIENCE_S, shared, until
from tests.support.inputs import signals
from tests.support.peer import Message, Peer, rtp, sdp, udp_socket
from tests.support.processes import Server, waiting_frames

CODEC_OF = {codec.payload_type: codec for codec in AUDIO_CODECS.values()}
REPORT = b"\x80\xc9\0\1\0\0\0\7"


def warnings(call):
    return [event["text"] for event in call.get("events") if event["kind"] == "warning"]


class Carrier(contextlib.ExitStack):
    """Acts out a story, from ports of its own in place of the story's."""

    def __init__(self, server, invite, host):
        super().__init__()
        self.sockets = {"127.0.0.1": self._pair("127.0.0.1", (20000, 30000))}
        self._port = self.sockets["127.0.0.1"][0].getsockname()[1]
        self.peer = peer = self.enter_context(Peer(server.sip_port, host=host))
        text = invite.replace(b"40100", b"%d" % self._port)
        text = text.replace(b":5070", b":%d" % peer.port)
        text = re.sub(rb"(Call-ID: |z9hG4bK-)\S+", rb"\g<1>" + peer.call_id.encode(), text)
        self._invite = Message(peer.send(text))
        peer.local, peer.sequence = self._invite["From"], 1
        self.call = server.ringing(sip_call_id=peer.call_id).answer()
        self.ok = peer.final(self._invite)
        self.to = self.ok.address_of("audio")
        if host != "127.0.0.1":  # Else the server would begin by sending to the SDP's address.
            for step, udp in enumerate(self.at(host)):
                udp.sendto(REPORT, (self.to[0], self.to[1] + step))
        peer.acknowledge(self.ok)

    def at(self, host):
        if host not in self.sockets:
            self.sockets[host] = self._pair(host, (self._port, self._port + 1))
        return self.sockets[host]

    def reinvite_from(self, host):
        self.enter_context(self.peer.socket)
        self.peer.socket = udp_socket(host)
        self.peer.port = self.peer.socket.getsockname()[1]
        self.peer.acknowledge(self.peer.ask("INVITE", self._invite.body))

    def _pair(self, host, ports):
        pair = [self.enter_context(udp) for udp in bind_pair(host, ports)]
        pair[0].settimeout(PATIENCE_S)
        return pair


@pytest.mark.parametrize("story", ["handover", "other-address", "restart", "other-law"])
def test_a_carriers_story(server, story):
    """Each part has a pitch of its own. The last one goes on only until it has been heard."""
    folder = shared("carrier-calls")
    with (folder / "rtp.csv").open() as file:
        parts = [row for row in csv.DictReader(file) if row["story"] == story]
    invite = (folder / f"{parts[0]['invite']}.sip").read_bytes()
    host = parts[0]["before"].rpartition(" ")[2] or "127.0.0.1"
    with (
        Carrier(server, invite, host) as carrier,
        server.socket(f"{carrier.call.path}/media") as console,
    ):
        heard, sent, straggler = bytearray(), 0, None
        for part, pitch_hz in zip(parts, (500, 1000), strict=False):
            host, codec = part["source"].partition(":")[0], CODEC_OF[int(part["payload_type"])]
            if part["before"].startswith("re-INVITE"):
                carrier.reinvite_from(host)
            udp, first = carrier.at(host)[0], int(part["first_sequence"])
            payload = Encoder(codec).encode(signals.tone(pitch_hz, 0.02, 8000))
            for step in range(50 * (int(part["to_s"]) - int(part["from_s"]))):
                udp.sendto(packet := rtp(first + step, payload, codec.payload_type), carrier.to)
                sent += 1
                if straggler and step == 10:
                    straggler[0].sendto(straggler[1], carrier.to)
                time.sleep(0.02 if part is parts[-1] else 0.002)  # The sender's own pace.
                frames = waiting_frames(console)
                heard += b"".join(f.pcm for f in frames if isinstance(f, media.Audio))
                if (
                    part is parts[-1]
                    and step > 25
                    and signals.is_tone(heard, pitch_hz, rate_hz=8000)
                ):
                    break
            straggler = (udp, packet) if story == "handover" else None
        assert signals.is_tone(heard, pitch_hz, rate_hz=8000)
        call = carrier.call
        if story == "other-address":
            assert [w for w in warnings(call) if "is taken from 127.0.0.6:" in w]
            udp = carrier.at("127.0.0.1")[0]
        elif story == "restart":
            assert call.get()["quality"]["audio"]["duplicates"] < sent - 400
        else:
            assert warnings(call) == []
        assert udp.recv(999)[1] & 0x7F == 0


def test_a_text_message_from_a_new_address_brings_the_sound_there(server, peer):
    call = peer.connect(server)
    peer.talk(500)
    call.hears(500)
    peer.hush()
    with peer.socket, peer.audio:
        peer.socket, peer.audio = udp_socket("127.0.0.3"), udp_socket("127.0.0.3")
    peer.port = peer.socket.getsockname()[1]
    assert peer.ask("MESSAGE", "I am outside now", "text/plain").kind == 200
    peer.audio.sendto(rtp(1, b"\xff" * 160, ssrc=8), peer.ok.address_of("audio"))
    assert peer.listen()
    assert call.event("sound now comes from 127.0.0.3:")


def test_sound_that_is_not_played_raises_a_warning_and_has_no_rating(server, peer):
    call = peer.connect(server)
    for number in range(50):
        peer.audio.sendto(rtp(number, b"\x55" * 20, 18), peer.ok.address_of("audio"))
    assert call.event("not played: its payload type, 18,")["kind"] == "warning"
    audio = call.when(lambda c: c["quality"]["audio"]["packets"] == 50)["quality"]["audio"]
    assert (audio["mos"], audio["recent_mos"]) == (None, None)


def test_sound_that_is_half_played_is_rated_poor(server, peer):
    call, numbers = peer.connect(server), iter(range(2**16))

    def rating():
        for payload_type in (0, 18) * 5:
            packet = rtp(next(numbers), b"\xff" * 160, payload_type)
            peer.audio.sendto(packet, peer.ok.address_of("audio"))
        return call.get()["quality"]["audio"]["recent_mos"]

    assert until(rating) < 2.5


def test_video_and_reports_keep_a_call_up_but_do_not_pass_for_its_voice(tmp_path):
    config = "sip_t1_s = 0.1\nno_media_s = 1\ndead_call_s = 2.5"
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        camera = f"m=video {peer.audio_port} RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\na=rtcp-mux\r\n"
        call = peer.connect(server, sdp(peer.audio_port, more="a=rtcp-mux\r\n" + camera))
        numbers = iter(range(2**16))

        def seen_with_video():
            peer.audio.sendto(REPORT, peer.ok.address_of("audio"))
            frame = rtp(next(numbers), b"\x10\0\0\0", 96 | 0x80)
            peer.audio.sendto(frame, peer.ok.address_of("video"))
            return call.get()

        peer.talk(500)
        until(lambda: seen_with_video()["quality"]["audio"]["recent_mos"])
        peer.hush()
        until(lambda: seen_with_video()["quality"]["audio"]["mos"] is None)
        until(lambda: seen_with_video() and "No sound is arriving" in str(call.get("events")))
        seen = until(lambda: (now := seen_with_video())["contact"] == "no_media" and now)
        assert (seen["state"], seen["quality"]["audio"]["recent_mos"]) == ("active", None)
