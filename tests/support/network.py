"""A way to a SIP server, by UDP and TCP, that can be cut."""

import contextlib
import select
import socket
import threading

from tests.support.processes import free_port


class Wire:
    """While it is cut, datagrams vanish and connections are reset."""

    def __init__(self, server_port):
        self.port, self.is_cut = free_port(), False
        self._server, self._stopped = ("127.0.0.1", server_port), threading.Event()
        self._udp = socket.socket(type=socket.SOCK_DGRAM)
        self._udp.bind(("127.0.0.1", self.port))
        self._tcp = socket.create_server(("127.0.0.1", self.port))
        self._outward, self._other_end = {}, {}
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join()
        for each in (self._udp, self._tcp, *self._outward.values(), *self._other_end):
            each.close()

    def _run(self):
        while not self._stopped.is_set():
            sockets = [self._udp, self._tcp, *self._outward.values(), *self._other_end]
            for ready in select.select(sockets, [], [], 0.05)[0]:
                with contextlib.suppress(OSError, KeyError):
                    (self._pass_datagram if ready.type == socket.SOCK_DGRAM else self._pass)(ready)

    def _pass_datagram(self, ready):
        data, sender = ready.recvfrom(65535)
        if self.is_cut:
            return
        if ready is not self._udp:
            self._udp.sendto(data, next(a for a, s in self._outward.items() if s is ready))
            return
        if sender not in self._outward:
            self._outward[sender] = socket.socket(type=socket.SOCK_DGRAM)
            self._outward[sender].connect(self._server)
        self._outward[sender].send(data)

    def _pass(self, ready):
        if ready is self._tcp:
            near, far = ready.accept()[0], socket.create_connection(self._server)
            self._other_end |= {near: far, far: near}
            return
        with contextlib.suppress(ConnectionError):
            if (data := ready.recv(65535)) and not self.is_cut:
                return self._other_end[ready].sendall(data)
        for end in (ready, other := self._other_end.pop(ready)):
            end.close()
        del self._other_end[other]
