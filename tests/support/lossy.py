"""UDP links between one SIP client and a server that lose a seeded share of their packets."""

import random
import re
import select
import threading

from sip_stack.streams.path import bind_pair
from tests.support.peer import udp_socket


def has_fec(opus):
    """Whether a mono 20 ms packet carries a copy of the one before (RFC 6716 §3.1, §4.2.3)."""
    return len(opus) > 1 and opus[0] >> 3 < 16 and opus[0] & 7 == 0 and bool(opus[1] & 0x40)


class LossyLink:
    def __init__(self, server_port, loss, seed):
        self.loss = loss
        self.passed, self.dropped = [], []
        self._server = ("127.0.0.1", server_port)
        self._front, self._back = udp_socket(), udp_socket()
        self.port = self._front.getsockname()[1]
        self._random = random.Random(seed)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        client = None
        while not self._closing.is_set():
            for side in select.select([self._front, self._back], [], [], 0.05)[0]:
                data, sender = side.recvfrom(65535)
                client = sender if side is self._front else client
                if self._random.random() < self.loss:
                    self.dropped.append(data)
                    continue
                self.passed.append(data)
                if side is self._front:
                    self._back.sendto(self._toward_server(data), self._server)
                else:
                    self._front.sendto(self._keep_on_path(data), client)

    def _toward_server(self, data):
        return data

    def _keep_on_path(self, data):
        """Else the client would learn the server's port, or its own new one, and go around us."""
        data = re.sub(rb"(Contact: <sip:127.0.0.1:)\d+", rb"\g<1>%d" % self.port, data)
        return re.sub(rb";rport=\d+", b"", data)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join()
        self._front.close()
        self._back.close()


class Impairment:
    """Loses one packet at random in every 20, reorders 5% and repeats 2%, and counts all that."""

    def __init__(self, seed):
        self.on = True
        self.passed = self.lost = self.reordered = self.duplicated = 0
        self._random, self._held = random.Random(seed), []
        self._doomed = 10  # A receiver cannot know of a loss before its first packet.

    def __call__(self, packet):
        """The packets to send on now."""
        hold, repeat = (self.on and self._random.random() < share for share in (0.05, 0.02))
        if self.on and self.passed + self.lost == self._doomed:
            self.lost += 1
            self._doomed = 20 * self.lost + self._random.randrange(20)
            return []
        self.passed += 1
        if hold and not self._held:
            self.reordered += 1
            self._held = [packet]
            return []
        self.duplicated += repeat
        out, self._held = [packet, *[packet] * repeat, *self._held], []
        return out


class LossyMedia(LossyLink):
    """Passes SIP whole, but puts itself in the path of RTP, and impairs what the caller sends."""

    def __init__(self, server_port):
        #: Given each audio packet on its way to the caller, it returns those to send on.
        self.toward_caller = lambda packet: [packet]
        self.impairments = {"audio": Impairment(1), "video": Impairment(2)}
        self._pairs = {
            (kind, side): bind_pair("127.0.0.1", (20000, 30000))
            for kind in self.impairments
            for side in ("caller", "server")
        }
        self._ports = {}
        super().__init__(server_port, 0, 0)
        self._relaying = threading.Thread(target=self._relay, daemon=True)
        self._relaying.start()

    def _toward_server(self, data):
        return self._rewrite(data, "caller", "server")

    def _keep_on_path(self, data):
        return self._rewrite(super()._keep_on_path(data), "server", "caller")

    def _rewrite(self, data, author, reader):
        head, _, body = data.partition(b"\r\n\r\n")
        for kind in self.impairments:
            section = re.search(rf"(?s)m={kind} (\d+)(.*?)(?=\nm=|$)".encode(), body)
            if section and (port := int(section[1])):
                rtcp = re.search(rb"a=rtcp:(\d+).*\n?", section[2])
                self._ports[kind, author] = (port, int(rtcp[1]) if rtcp else port + 1)
                ours = self._pairs[kind, reader][0].getsockname()[1]
                rest = section[2].replace(rtcp[0], b"") if rtcp else section[2]
                body = body.replace(section[0], f"m={kind} {ours}".encode() + rest)
        return re.sub(rb"(Length: *)\d+", rb"\g<1>%d" % len(body), head) + b"\r\n\r\n" + body

    def _relay(self):
        roles = {udp: (*key, n) for key, pair in self._pairs.items() for n, udp in enumerate(pair)}
        while not self._closing.is_set():
            for udp in select.select(list(roles), [], [], 0.05)[0]:
                (kind, source, is_rtcp), data = roles[udp], udp.recv(9000)
                other = "server" if source == "caller" else "caller"
                packets = [data]
                if not is_rtcp and data[0] >= 128 and source == "caller":
                    packets = self.impairments[kind](data)
                elif not is_rtcp and data[0] >= 128 and kind == "audio":
                    packets = self.toward_caller(data)
                for packet in packets:
                    if ports := self._ports.get((kind, other)):
                        out = self._pairs[kind, other][is_rtcp]
                        out.sendto(packet, ("127.0.0.1", ports[is_rtcp]))

    def __exit__(self, *_):
        super().__exit__()
        self._relaying.join()
        for udp in (udp for pair in self._pairs.values() for udp in pair):
            udp.close()


if __name__ == "__main__":  # `firstminute`, with each of its WebRTC video streams impaired.
    import aioice

    from firstminute import cli

    send, impairments = aioice.Connection.send, {}

    async def impaired(connection, data):
        is_rtp = data[0] >= 128 and not 192 <= data[1] < 224
        for packet in impairments.setdefault(data[8:12], Impairment(3))(data) if is_rtp else [data]:
            await send(connection, packet)

    aioice.Connection.send = impaired
    raise SystemExit(cli.main())
