"""Numbered G.711 packets, so that a receiver can tell what was lost and how late it is."""

import asyncio
import base64
import struct
import time
from pathlib import Path

import numpy as np

from control_protocol import media
from sip_stack.streams.codecs import CODECS, Decoder
from tests.support.inputs import signals
from tests.support.peer import rtp

PACKET_S, CYCLE = 0.02, 120
#: Each is a level of its own throughout, which concealing a loss can only repeat or fade.
PAYLOADS = [bytes([number, 128 + number] * 80) for number in range(CYCLE)]
_NUMBERS = {Decoder(CODECS["PCMU"]).decode(p)[-4:]: number for number, p in enumerate(PAYLOADS)}


def write_for_sipp():
    Path("numbered.ulaw").write_bytes(b"".join(PAYLOADS))


class Tally:
    """Of one stream. Delays are known only where `Sender` made it."""

    def __init__(self):
        self.sent_s, self._last = {}, None
        self.reset()

    def reset(self):
        self.received, self.lost, self.delays_s = 0, 0, []

    def add(self, number):
        if number is not None and number != self._last:
            self.received += 1
            self.lost += 0 if self._last is None else (number - self._last - 1) % CYCLE
            self._last = number
            if number in self.sent_s:
                self.delays_s.append(time.perf_counter() - self.sent_s[number])


async def window(tallies, seconds):
    """The share lost, and the median and 99th percentile of delay in ms, over the next while."""
    for tally in tallies:
        tally.reset()
    await asyncio.sleep(seconds)
    expected = seconds / PACKET_S - 10  # A stream that has stopped shows no gaps.
    lost = sum(max(tally.lost, expected - tally.received) for tally in tallies)
    delays_s = [delay for tally in tallies for delay in tally.delays_s] or [np.inf]
    share = lost / (lost + sum(tally.received for tally in tallies))
    return share, *1000 * np.percentile(delays_s, [50, 99])


class Sender:
    def __init__(self, udp, to, tally, phase):
        """`phase`, from 0 to 1, spreads the senders over a packet's time."""
        self._udp, self._to, self._tally = udp, to, tally
        self._loop, self._count = asyncio.get_running_loop(), 0
        self._began_s = self._loop.time() + phase * PACKET_S
        self._timer = self._loop.call_at(self._began_s, self._send)

    def _send(self):
        number, self._count = self._count % CYCLE, self._count + 1
        self._tally.sent_s[number] = time.perf_counter()
        self._udp.sendto(rtp(self._count % 2**16, PAYLOADS[number]), self._to)
        self._timer = self._loop.call_at(self._began_s + self._count * PACKET_S, self._send)

    def close(self):
        self._timer.cancel()


class Console(asyncio.Protocol):
    """A WebSocket client that costs little, so that hundreds leave the load's core some time."""

    _VOICE = media.pack(media.Audio(8000, signals.tone(700, PACKET_S, 8000)))
    _REPLY = struct.pack("!BBHI", 0x82, 0xFE, len(_VOICE), 0) + _VOICE

    def __init__(self):
        self.tally, self.talks, self.on_video = Tally(), False, lambda frame: None
        self._unread, self._is_open = b"", False

    @classmethod
    async def connect(cls, server, path):
        loop = asyncio.get_running_loop()
        transport, console = await loop.create_connection(cls, "127.0.0.1", server.http_port)
        transport.write(
            f"GET {path} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            f"Sec-WebSocket-Key: {base64.b64encode(bytes(16)).decode()}\r\n"
            "Sec-WebSocket-Version: 13\r\n"
            f"Authorization: {server.http.headers['Authorization']}\r\n\r\n".encode()
        )
        return console

    def connection_made(self, transport):
        self._transport = transport

    def close(self):
        self._transport.abort()

    def data_received(self, data):
        data, at = self._unread + data, 0
        if not self._is_open:
            self._is_open, at = True, data.index(b"\r\n\r\n") + 4
        while len(data) - at >= 2:
            more = {126: 2, 127: 8}.get(size := data[at + 1], 0)
            start = at + 2 + more
            end = start + (int.from_bytes(data[at + 2 : start]) if more else size)
            if end > len(data):
                break
            self._take(data[at] & 15, data[start:end])
            at = end
        self._unread = data[at:]

    def _take(self, opcode, payload):
        if opcode == 9:
            self._transport.write(bytes([0x8A, 0x80 | len(payload), 0, 0, 0, 0]) + payload)
        elif opcode == 2 and payload[0] == 1:
            self.tally.add(_NUMBERS.get(payload[-4:]))
            if self.talks:
                self._transport.write(self._REPLY)
        elif opcode == 2:
            self.on_video(payload)
