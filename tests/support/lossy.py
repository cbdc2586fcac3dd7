"""A UDP link between one SIP client and a server that loses a seeded share of its packets."""

import random
import re
import select
import threading

from tests.support.peer import udp_socket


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
                    self._back.sendto(data, self._server)
                else:
                    self._front.sendto(self._keep_on_path(data), client)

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
