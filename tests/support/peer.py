"""A SIP peer written out by hand, so that tests say exactly what goes on the wire."""

import base64
import json
import re
import secrets
import select
import socket
import struct
import threading
import time

import numpy as np
import pylibsrtp

from sip_stack.streams.codecs import CODECS, Decoder, Encoder
from tests.support import PATIENCE_S, until
from tests.support.inputs import signals

CONTROL = "application/control"
_KEY = bytes(range(30))
CRYPTO = f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{base64.b64encode(_KEY).decode()}\r\n"


def udp_socket(host="127.0.0.1", port=0):
    udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind((host, port))
    udp.settimeout(PATIENCE_S)
    return udp


def sdp(port, formats="0", more=""):
    return (
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
        f"m=audio {port} RTP/AVP {formats}\r\n{more}"
    )


def rtp(sequence, payload, payload_type=0, ssrc=7, timestamp=None):
    timestamp = sequence * 160 if timestamp is None else timestamp
    return struct.pack("!BBHII", 0x80, payload_type, sequence, timestamp, ssrc) + payload


def srtp(key=_KEY):
    """A sender's session, by default under the key in `CRYPTO`."""
    return pylibsrtp.Session(pylibsrtp.Policy(key, pylibsrtp.Policy.SSRC_ANY_OUTBOUND))


class Message:
    def __init__(self, data):
        self.data = data
        head, _, self.body = data.decode().partition("\r\n\r\n")
        self.start, *self.lines = head.split("\r\n")

    def all(self, name):
        prefix = name.lower() + ":"
        return [x.partition(":")[2].strip() for x in self.lines if x.lower().startswith(prefix)]

    def __getitem__(self, name):
        return self.all(name)[0]

    @property
    def kind(self):
        """A response's status code, or a request's method."""
        first, second = self.start.split()[:2]
        return int(second) if first == "SIP/2.0" else first

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def audio_port(self):
        return self.address_of("audio")[1]

    def address_of(self, media):
        return "127.0.0.1", int(re.search(rf"m={media} (\d+)", self.body)[1])


class Peer:
    def __init__(self, port=None, protocol="UDP", user="caller", host="127.0.0.1"):
        self.protocol = protocol
        self.target = ("127.0.0.1", port)
        self.socket = (
            udp_socket(host) if protocol == "UDP" else socket.create_connection(self.target)
        )
        self.port = self.socket.getsockname()[1]
        self.audio = udp_socket()
        self.audio_port = self.audio.getsockname()[1]
        self.call_id = secrets.token_hex(8)
        self.local = f"<sip:{user}@127.0.0.1>;tag={secrets.token_hex(4)}"
        self.remote = None
        self.uri = "sip:911@127.0.0.1"
        self.sequence = 0
        self._stream = b""
        self._unread = []
        self._answered = set()
        self._hushed = threading.Event()
        self._talker = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.hush()
        self.socket.close()
        self.audio.close()

    def send(self, data):
        if self.protocol == "UDP":
            self.socket.sendto(data, self.target)
        else:
            self.socket.sendall(data)
        return data

    def build(self, method, body="", content_type=None, sequence=None, **headers):
        if sequence is None:
            sequence = self.sequence = self.sequence + 1
        via = f"SIP/2.0/{self.protocol} 127.0.0.1:{self.port};branch=z9hG4bK{secrets.token_hex(6)}"
        fields = {
            "Via": via,
            "From": self.local,
            "To": self.remote or f"<{self.uri}>",
            "Call-ID": self.call_id,
            "CSeq": f"{sequence} {method}",
            "Contact": f"<sip:caller@127.0.0.1:{self.port}>",
            "Max-Forwards": 70,
            "Content-Type": content_type or ("application/sdp" if body else None),
            "Content-Length": len(body.encode()),
        } | {name.replace("_", "-"): value for name, value in headers.items()}
        head = "".join(f"{name}: {text}\r\n" for name, text in fields.items() if text is not None)
        return f"{method} {self.uri} SIP/2.0\r\n{head}\r\n{body}".encode()

    def request(self, method, *arguments, **options):
        return Message(self.send(self.build(method, *arguments, **options)))

    def ask(self, method, *arguments, **options):
        """Send a request and return its final response."""
        return self.final(self.request(method, *arguments, **options))

    def final(self, request):
        return self.receive(
            lambda m: isinstance(m.kind, int) and m.kind >= 200 and m["CSeq"] == request["CSeq"]
        )

    def invite(self, body=None, **options):
        self.invitation = self.request(
            "INVITE", sdp(self.audio_port) if body is None else body, **options
        )
        return self.invitation

    def acknowledge(self, ok, body=""):
        self.remote = ok["To"]
        self.request("ACK", body, sequence=int(ok["CSeq"].split()[0]))
        return ok

    def connect(self, server, body=None, **options):
        """Ring, have the call answered, and return it."""
        self.invite(body, **options)
        call = server.ringing(sip_call_id=self.call_id).answer()
        self.ok = self.acknowledge(self.final(self.invitation))
        return call

    def accept(self, body=None):
        """Play the server: answer an INVITE, and wait for its ACK."""
        invite = self.expect("INVITE")
        self.call_id, self.remote = invite["Call-ID"], invite["From"]
        self.local = invite["To"] + ";tag=callee"
        self.uri = re.search("<(.*?)>", invite["Contact"])[1]
        self.respond(invite, 200, body or sdp(self.audio_port))
        self.expect("ACK")
        return invite

    def respond(self, request, status, body="", more=""):
        self._answered.add(request.data)
        names = ("Via", "Record-Route", "From", "To", "Call-ID", "CSeq")
        head = "".join(f"{name}: {value}\r\n" for name in names for value in request.all(name))
        if ";tag=" not in request["To"]:
            head = head.replace(f"To: {request['To']}", f"To: {request['To']};tag=callee")
        head += f"Contact: <sip:127.0.0.1:{self.port}>\r\n" * (request.kind == "INVITE") + more
        head += "Content-Type: application/sdp\r\n" * bool(body)
        self.send(f"SIP/2.0 {status} X\r\n{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())

    def say(self, sequence=None, **fields):
        return self.ask("MESSAGE", json.dumps(fields), CONTROL, sequence)

    def hear(self, kind, status=200):
        """The next control message of this type; others, and retransmissions, are only answered."""
        while True:
            message = self.expect("MESSAGE")
            assert len(message.data) < 1300
            is_new = message.data not in self._answered
            self.respond(message, status)
            if is_new and message.json["type"] == kind:
                return message.json

    def hello(self, **fields):
        self.say(**{"type": "hello", "sharing": "video", "controls": ["zoom", "camera"]} | fields)
        return self.hear("session")

    def reads(self, value, count=1, sign="pulse", quality=0.9, **fields):
        reading = {"type": "reading", "sign": sign, "unit": "/min", "method": "fingertip"}
        for _ in range(count):
            self.say(**reading | fields, value=value, quality=quality)

    def talk(self, pitch_hz):
        """Send a tone in real time, as PCMU, until `hush`."""
        packet, address = signals.tone(pitch_hz, 0.02, 8000), self.ok.address_of("audio")
        payload, began_s = Encoder(CODECS["PCMU"]).encode(packet), time.monotonic()

        def run():
            number = 1
            while not self._hushed.wait(began_s + 0.02 * number - time.monotonic()):
                self.audio.sendto(rtp(number, payload), address)
                number += 1

        self._talker = threading.Thread(target=run, daemon=True)
        self._talker.start()

    def hush(self):
        self._hushed.set()
        if self._talker is not None:
            self._talker.join()

    def listen(self):
        """All the PCMU that has come since the last time, decoded at 8 kHz."""
        packets = [self.audio.recv(999), *self.waiting_audio()]
        return b"".join(Decoder(CODECS["PCMU"]).decode(packet[12:]) for packet in packets)

    def waiting_audio(self):
        """Takes the packets that have already come."""
        packets = []
        while select.select([self.audio], [], [], 0)[0]:
            packets.append(self.audio.recv(999))
        return packets

    def hears(self, *pitches_hz, wait=until):
        heard = bytearray()

        def has_them():
            heard.extend(self.listen())
            return all(signals.level_at(heard, pitch_hz, 8000) > 1200 for pitch_hz in pitches_hz)

        wait(has_them)

    def hears_the_beat(self, beats=4, wait=until):
        """The sound, once it has held that many beeps at 110 a minute."""
        heard = bytearray()

        def has_them():
            heard.extend(self.listen())
            gaps_s = np.diff(signals.beeps_s(heard, 8000))[-beats + 1 :]
            return len(gaps_s) == beats - 1 and np.allclose(gaps_s, 60 / 110, atol=0.005)

        wait(has_them)
        return heard

    def hears_silence(self, for_s=0.7):
        heard, size = bytearray(), round(2 * 8000 * for_s)
        until(lambda: heard.extend(self.listen()) or heard[-size:] == bytes(size))

    def expect(self, kind, timeout_s=PATIENCE_S):
        return self.receive(lambda message: message.kind == kind, timeout_s)

    def silent_on(self, kind, for_s):
        try:
            self.expect(kind, for_s)
        except TimeoutError:
            return True
        return False

    def forget(self):
        """Drop everything received up to now, using an OPTIONS as the marker."""
        self.ask("OPTIONS")
        self._unread.clear()

    def receive(self, wanted, timeout_s=PATIENCE_S):
        deadline_s = time.monotonic() + timeout_s
        while not (found := next(filter(wanted, self._unread), None)):
            self.socket.settimeout(max(0.001, deadline_s - time.monotonic()))
            self._unread.append(Message(self._next()))
        self._unread.remove(found)
        return found

    def _next(self):
        if self.protocol == "UDP":
            data, self.target = self.socket.recvfrom(65535)
            is_rtp = data[:1] >= b"\x80"  # Another call's, to a port beside or before this one.
            return data if data.strip() and not is_rtp else self._next()
        while True:
            head, blank, rest = self._stream.partition(b"\r\n\r\n")
            if blank and len(rest) >= (size := int(re.search(rb"Length: (\d+)", head)[1])):
                self._stream = rest[size:]
                return head + blank + rest[:size]
            if not (data := self.socket.recv(65535)):
                raise EOFError
            self._stream += data
