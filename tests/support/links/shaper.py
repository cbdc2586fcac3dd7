"""A radio link between two TUN devices, as a program. It needs no netem in the kernel.

It reads a line of JSON for each order, and answers each with one: a link's figures put that link
in force, and null asks for the packets that have passed since the last asking.
"""

import heapq
import itertools
import json
import os
import random
import select
import sys
import time
from typing import NamedTuple

BUFFER_S = 0.5  # A packet that would wait longer for the radio is dropped.
UP, DOWN = 0, 1
_UDP, _IP_HEADER_BYTES = 17, 20


class Link(NamedTuple):
    up_bit_s: float
    down_bit_s: float
    round_trip_s: float = 0.002
    jitter_s: float = 0
    #: Each way, and the mean number of packets in one run of it.
    loss: float = 0
    burst: float = 1


class Passage(NamedTuple):
    """What became of one packet."""

    way: int
    at_s: float
    size: int
    is_udp: bool
    #: The centre's port, and whether the packet is RTP, RTCP excepted.
    port: int
    is_rtp: bool
    #: None if it was lost.
    delay_s: float | None


class _Lane:
    """One direction. Packets keep their order, as over a radio."""

    def __init__(self, way, seed):
        self._way, self._dice = way, random.Random(seed)
        self._idle_at_s = self._last_due_s = 0.0
        self._is_fading = False

    def due_s(self, link, size, now_s):
        if self._idle_at_s > now_s + BUFFER_S:
            return None
        self._idle_at_s = max(self._idle_at_s, now_s) + 8 * size / link[self._way]
        if self._loses(link):
            return None
        flight_s = link.round_trip_s / 2 + link.jitter_s * self._dice.uniform(-1, 1)
        self._last_due_s = max(self._last_due_s, self._idle_at_s + flight_s)
        return self._last_due_s

    def _loses(self, link):
        """Gilbert's two states, whose chances are set to give the link's loss and its runs."""
        chance = link.loss
        if link.burst > 1:
            recovery = 1 / link.burst
            chance = 1 - recovery if self._is_fading else recovery * link.loss / (1 - link.loss)
        self._is_fading = self._dice.random() < chance
        return self._is_fading


def _describe(way, packet):
    segment = packet[_IP_HEADER_BYTES:]
    port, payload = int.from_bytes(segment[2:4] if way == UP else segment[:2]), segment[8:]
    is_rtp = packet[9] == _UDP and len(payload) >= 12 and 128 <= payload[0] < 192
    return len(packet), packet[9] == _UDP, port, is_rtp and not 192 <= payload[1] < 224


def _run(devices, seed):
    link, lanes = Link(1e9, 1e9), [_Lane(way, 2 * seed + way) for way in (UP, DOWN)]
    in_flight, passed, turn = [], [], itertools.count()
    while True:
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, _, way, packet = heapq.heappop(in_flight)
            os.write(devices[1 - way], packet)
        wait_s = max(0, in_flight[0][0] - time.monotonic()) if in_flight else None
        for ready in select.select([*devices, sys.stdin], [], [], wait_s)[0]:
            if ready is sys.stdin:
                if not (line := sys.stdin.readline()):
                    return
                if order := json.loads(line):
                    link = Link(*order)
                print(json.dumps(None if order else passed), flush=True)
                passed = passed if order else []
                continue
            way, packet, now_s = devices.index(ready), os.read(ready, 2**16), time.monotonic()
            if (due_s := lanes[way].due_s(link, len(packet), now_s)) is not None:
                heapq.heappush(in_flight, (due_s, next(turn), way, packet))
            passed.append((way, now_s, *_describe(way, packet), due_s and due_s - now_s))


if __name__ == "__main__":
    phone, tower, seed = map(int, sys.argv[1:])
    _run([phone, tower], seed)
