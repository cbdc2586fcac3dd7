"""Video calls at 640×480, with sound, forwarded to a console connection and recorded."""

import asyncio
import contextlib
import itertools
import struct
import time
from fractions import Fraction

import av
import numpy as np
import uvloop
from aiortc import MediaStreamTrack, RTCSessionDescription
from aiortc.codecs.vpx import Vp8Encoder

from benchmarks.load import rig, sound
from benchmarks.load.sound import Console, Sender
from benchmarks.tables import repeated
from sip_stack.streams import webrtc
from tests.support.inputs.photographs import photograph
from tests.support.peer import Peer, sdp, udp_socket

CALLS, RATE_HZ, BIT_RATE, SECONDS = 20, 30, 1_000_000, 20
FORMS = {
    "Frames delivered": ".1%",
    "Frame delay p99, ms": ".0f",
    "Audio packet loss": ".3%",
    "Audio delay p99, ms": ".1f",
    "CPU": ".0%",
}


def film():
    """Two seconds of a pan over a photograph, encoded once, since the load has only one core."""
    encoder = av.CodecContext.create("libvpx", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 640, 480, "yuv420p"
    encoder.bit_rate, encoder.time_base = BIT_RATE, Fraction(1, RATE_HZ)
    encoder.options = {"deadline": "realtime", "minrate": str(BIT_RATE), "maxrate": str(BIT_RATE)}
    scene, frames = np.tile(photograph("astronaut.png"), (1, 2, 1)), []
    for number in range(2 * RATE_HZ):
        noise = np.random.default_rng(number).normal(0, 3, (480, 640, 1))
        pixels = (scene[:480, 3 * number :][:, :640] + noise).clip(0, 255).astype(np.uint8)
        frames.append(av.VideoFrame.from_ndarray(pixels, "rgb24"))
        frames[-1].pts = number
    return [bytes(packet) for frame in (*frames, None) for packet in encoder.encode(frame)]


class Camera(MediaStreamTrack):
    kind = "video"

    def __init__(self, frames):
        super().__init__()
        self.sent, self.delays_s = 0, []
        self._frames, self._sent_s, self._began_s = frames, {}, None
        self._count = itertools.count()

    async def recv(self):
        number, self._began_s = next(self._count), self._began_s or time.perf_counter()
        await asyncio.sleep(self._began_s + number / RATE_HZ - time.perf_counter())
        packet = av.Packet(data := self._frames[number % len(self._frames)])
        packet.pts, packet.time_base = number, Fraction(1, RATE_HZ)
        self._sent_s[data[-32:]], self.sent = time.perf_counter(), self.sent + 1
        return packet

    def seen(self, payload):
        self.delays_s.append(time.perf_counter() - self._sent_s[payload[-32:]])


async def by_whip(server, peer, camera, stack):
    call, whip = peer.connect(server), peer.hello(values={"camera": True})["whip"]
    connection = webrtc.peer_connection()
    stack.push_async_callback(connection.close)
    connection.addTransceiver(camera, "sendonly")
    webrtc.gather_only(connection, "127.0.0.1")
    await connection.setLocalDescription(await connection.createOffer())
    headers = {"Authorization": f"Bearer {whip['token']}", "Content-Type": "application/sdp"}
    answer = server.http.post(whip["url"], content=connection.localDescription.sdp, headers=headers)
    await connection.setRemoteDescription(RTCSessionDescription(answer.text, "answer"))
    return call


async def by_sip(server, peer, camera, stack):
    udp, encoder, numbers = stack.enter_context(udp_socket()), Vp8Encoder(), itertools.count()
    line = f"m=video {udp.getsockname()[1]} RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\n"
    call, to = peer.connect(server, sdp(peer.audio_port, more=line)), peer.ok.address_of("video")

    async def send():
        while True:
            payloads, timestamp = encoder.pack(await camera.recv())
            for payload in payloads:
                kind = 96 | 128 * (payload is payloads[-1])
                header = struct.pack("!BBHII", 0x80, kind, next(numbers) % 2**16, timestamp, 9)
                udp.sendto(header + payload, to)

    stack.callback(asyncio.create_task(send()).cancel)
    return call


async def measure(server, place, frames):
    cameras, tallies = [Camera(frames) for _ in range(CALLS)], []
    async with contextlib.AsyncExitStack() as stack:
        for number, camera in enumerate(cameras):
            peer = stack.enter_context(Peer(server.sip_port))
            call = await place(server, peer, camera, stack)
            console = await Console.connect(server, f"{call.path}/media")
            console.on_video, to = camera.seen, peer.ok.address_of("audio")
            stack.callback(Sender(peer.audio, to, console.tally, number / CALLS).close)
            stack.callback(console.close)
            tallies.append(console.tally)
        await asyncio.sleep(5)
        before_s = rig.cpu_s(server)
        for camera in cameras:
            camera.sent, camera.delays_s = 0, []
        loss, _, sound_ms = await sound.window(tallies, SECONDS)
        share = (rig.cpu_s(server) - before_s) / SECONDS
        delays_s = [delay for camera in cameras for delay in camera.delays_s]
        shown = min(1, len(delays_s) / sum(camera.sent for camera in cameras))
    recorded = sum(path.stat().st_size for path in (server.data / "recordings").iterdir())
    assert recorded > CALLS * SECONDS * sum(map(len, frames)) / 2
    return shown, 1000 * np.percentile(delays_s, 99), loss, sound_ms, share


def run(frames):
    for name, place in (("SIP", by_sip), ("WHIP", by_whip)):
        with rig.scratch() as folder, rig.server(folder) as server:
            yield f"Video by {name}", *uvloop.run(measure(server, place, frames))


def main(options):
    frames = film()
    rate = f"{RATE_HZ} frames a second and {4 * sum(map(len, frames)) / 1e6:.1f} Mbit/s"
    repeated(f"{CALLS} VP8 calls at {rate}", FORMS, lambda: run(frames), options.runs)
