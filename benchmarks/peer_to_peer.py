"""The baseline: the same frames from one plain aiortc process to another, with no screen."""

import asyncio
import sys
import time
from fractions import Fraction

from aiortc import MediaStreamTrack, RTCSessionDescription

from benchmarks import barcode
from sip_stack.streams import webrtc

WARM_UP_FRAMES = 60


class Track(MediaStreamTrack):
    kind = "video"

    def __init__(self):
        super().__init__()
        self._scene, self._number, self._start_s = barcode.Scene(), 0, None

    async def recv(self):
        self._start_s = self._start_s or time.monotonic()
        self._number += 1
        await asyncio.sleep(self._start_s + self._number / 30 - time.monotonic())
        frame = self._scene.take(self._number)
        frame.pts, frame.time_base = self._number, Fraction(1, 30)
        return frame


async def send():
    connection = webrtc.peer_connection()
    connection.addTransceiver(Track(), "sendonly")
    webrtc.gather_only(connection, "127.0.0.1")
    await connection.setLocalDescription(await connection.createOffer())
    print(connection.localDescription.sdp.encode().hex(), flush=True)
    answer = bytes.fromhex(await asyncio.to_thread(input)).decode()
    await connection.setRemoteDescription(RTCSessionDescription(answer, "answer"))
    await asyncio.to_thread(sys.stdin.read)
    await connection.close()


async def delays_s(frames):
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    sender = await asyncio.create_subprocess_exec(sys.executable, "-m", __spec__.name, **pipes)
    offer = bytes.fromhex((await sender.stdout.readline()).decode()).decode()
    connection = webrtc.peer_connection()
    await connection.setRemoteDescription(RTCSessionDescription(offer, "offer"))
    webrtc.gather_only(connection, "127.0.0.1")
    await connection.setLocalDescription(await connection.createAnswer())
    sender.stdin.write(connection.localDescription.sdp.encode().hex().encode() + b"\n")
    track, found = connection.getReceivers()[0].track, []
    for _ in range(WARM_UP_FRAMES + frames):
        luma = (await track.recv()).to_ndarray()
        found.append(barcode.age_s(lambda x, y, luma=luma: luma[y, x]))
    sender.stdin.close()
    await asyncio.gather(sender.wait(), connection.close())
    return found[WARM_UP_FRAMES:]


if __name__ == "__main__":
    asyncio.run(send())
