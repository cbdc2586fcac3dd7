"""A caller at the centre, and a plain client of its media socket at the far end of a link."""

import contextlib
import functools
import itertools
import ssl
import threading
import time
from fractions import Fraction

import av
import httpx
import numpy as np
from aiortc.codecs.vpx import Vp8Encoder
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from control_protocol import media
from sip_stack.streams.codecs import AUDIO_CODECS, Encoder
from tests.support import PATIENCE_S
from tests.support.inputs import signals
from tests.support.inputs.photographs import photograph
from tests.support.links import CENTRE
from tests.support.peer import Peer, rtp, sdp, udp_socket

RATE_HZ, FILM_FRAMES, BIT_S = 30, 90, 1_000_000
#: Takes the certificate of a test's own server, whatever its name.
TRUSTING = ssl.create_default_context()
TRUSTING.check_hostname, TRUSTING.verify_mode = False, ssl.CERT_NONE
_VIDEO = "m=video {} RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\na=rtcp-fb:96 nack pli\r\n"


@functools.cache
def film():
    """A grainy pan over a photograph at 640×480, as VP8 with one large keyframe."""
    encoder = av.CodecContext.create("libvpx", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 640, 480, "yuv420p"
    encoder.bit_rate, encoder.time_base, encoder.gop_size = BIT_S, Fraction(1, RATE_HZ), 999
    encoder.options = {"deadline": "realtime", "cpu-used": "-8", "lag-in-frames": "0"}
    encoder.options |= {"minrate": str(BIT_S), "maxrate": str(BIT_S), "qmin": "11"}
    scene, packets = np.tile(photograph("astronaut.png"), (1, 2, 1)), []
    grain = np.random.default_rng(0).normal(0, 3, (7, 480, 640, 1)).astype(np.float32)
    for number in range(FILM_FRAMES):
        pixels = (scene[:480, 3 * number :][:, :640] + grain[number % 7]).clip(0, 255)
        frame = av.VideoFrame.from_ndarray(pixels.astype(np.uint8), "rgb24")
        frame.pts = number
        packets += map(bytes, encoder.encode(frame))
    return packets


class Caller(contextlib.ExitStack):
    """Sends G.722 and the film in real time. Asked for a keyframe, it starts the film again."""

    def __init__(self, server, has_video=True):
        super().__init__()
        self.spoke_at_s, self.filmed_at_s, self.keyframes_asked = [], {}, 0
        self._film, self._stopped = film(), threading.Event()
        self.peer, self._camera = Peer(server.sip_port), self.enter_context(udp_socket())
        self.enter_context(self.peer)
        self._camera.setblocking(False)
        more = _VIDEO.format(self._camera.getsockname()[1]) if has_video else ""
        self.call = self.peer.connect(
            server, sdp(self.peer.audio_port, "9", more + "a=rtcp-mux\r\n")
        )
        self._works = [self._speak, self._shoot] if has_video else [self._speak]

    def start(self):
        for work in self._works:
            (thread := threading.Thread(target=work, daemon=True)).start()
            self.callback(thread.join)
        self.callback(self._stopped.set)

    def _ticks(self, period_s):
        began_s = time.monotonic()
        for number in itertools.count():
            if self._stopped.wait(began_s + number * period_s - time.monotonic()):
                return
            yield number

    def _speak(self):
        payload = Encoder(AUDIO_CODECS["G722"]).encode(signals.tone(500, 0.02))
        for number in self._ticks(0.02):
            self.spoke_at_s.append(time.monotonic())
            self.peer.audio.sendto(rtp(number, payload, 9), self.peer.ok.address_of("audio"))

    def _shoot(self):
        packer, sequence, place = Vp8Encoder(), itertools.count(), 0
        for number in self._ticks(1 / RATE_HZ):
            if self._is_asked():
                self.keyframes_asked, place = self.keyframes_asked + 1, 0
            packet = av.Packet(self._film[place % FILM_FRAMES])
            packet.pts, packet.time_base, place = number, Fraction(1, RATE_HZ), place + 1
            payloads, timestamp = packer.pack(packet)
            self.filmed_at_s[timestamp] = time.monotonic()
            for payload in payloads:
                kind = 96 | 128 * (payload is payloads[-1])
                data = rtp(next(sequence) % 2**16, payload, kind, 9, timestamp)
                self._camera.sendto(data, self.peer.ok.address_of("video"))

    def _is_asked(self):
        is_asked = False
        with contextlib.suppress(BlockingIOError):
            while True:
                is_asked |= b"\x81\xce\x00\x02" in self._camera.recv(2000)  # A PLI's header.
        return is_asked


class FarConsole(contextlib.ExitStack):
    """It knows only the released protocol, and sends nothing. It notes when each frame comes."""

    def __init__(self, network, server, call):
        super().__init__()
        self.sounds, self.frames = [], []
        self._network, url = network, server.url.replace("0.0.0.0", CENTRE)
        login = {"Authorization": server.http.headers["Authorization"]}
        how = {"trust_env": False, "verify": False, "timeout": PATIENCE_S}
        self._http = self.enter_context(httpx.Client(base_url=url, headers=login, **how))
        with network.at_phone():
            self.socket = connect(
                f"ws{url[4:]}{call.path}/media",
                additional_headers=login,
                proxy=None,
                ssl=TRUSTING if url.startswith("https") else None,
                open_timeout=PATIENCE_S,
                close_timeout=0.1,
            ).__enter__()
        (listening := threading.Thread(target=self._listen, daemon=True)).start()
        self.callback(listening.join)
        self.callback(self.socket.close)

    def download(self, path):
        with self._network.at_phone():
            return self._http.get(path).raise_for_status().content

    def _listen(self):
        with contextlib.suppress(ConnectionClosed):
            for data in self.socket:
                frame = media.unpack(data)
                kept = self.sounds if isinstance(frame, media.Audio) else self.frames
                kept.append((time.monotonic(), frame, media.is_reduced(data)))
