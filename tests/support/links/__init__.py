"""A phone behind NAT on a shaped link, in three network namespaces with no way out.

    phone ── TUN ── shaper ── TUN ── carrier's NAT ── veth ── centre

A namespace belongs to a thread. Inside `with Network()`, the test's own thread is at the centre,
and so is each socket, thread and process that it makes. `with network.at_phone()` is the far end.
"""

import contextlib
import ctypes
import fcntl
import json
import os
import socket
import struct
import subprocess
import sys

import pytest

from tests.support import program
from tests.support.links import shaper
from tests.support.links.shaper import Link, Passage
from tests.support.processes import COMMAND, Agent, Server

LINKS = {
    "clear": Link(1e8, 1e8),
    "lte": Link(5e6, 20e6, 0.06, 0.005, 0.005),
    "weak": Link(500e3, 2e6, 0.2, 0.03, 0.03, 3),
    "edge": Link(150e3, 300e3, 0.4, 0.03, 0.05),
    "dead": Link(1e8, 1e8, loss=1),
}
CENTRE = "203.0.113.10"
#: The phone's own address and its public one, on Wi-Fi and on cellular.
WIFI, CELLULAR = ("192.168.7.2", "203.0.113.1"), ("100.64.7.2", "203.0.113.2")

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _BARE_IP_PACKETS = 0x400454CA, 0x1001
_NETLINK_NETFILTER, _DELETE_CONNECTIONS, _REQUEST_AND_ACK = 12, 0x102, 5
_libc = ctypes.CDLL(None, use_errno=True)

_CARRIER_RULES = f"""
table ip carrier {{
    chain translate {{
        type nat hook postrouting priority srcnat
        ip saddr {WIFI[0]} snat to {WIFI[1]} fully-random
        ip saddr {CELLULAR[0]} snat to {CELLULAR[1]} fully-random
    }}
    chain through {{
        type filter hook forward priority filter; policy drop
        jump firewall
        ct state established accept
        iifname tower ip daddr {CENTRE} accept
    }}
    chain firewall {{
    }}
    chain itself {{
        type filter hook input priority filter; policy drop
    }}
}}
"""


class Network(contextlib.ExitStack):
    def __init__(self, link="clear", seed=1):
        super().__init__()
        self._link, self._seed, self._addresses = link, seed, WIFI

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            self._build()
            undo.pop_all()
        return self

    def shape(self, link):
        """A `Link`, or the name of one."""
        self.link = LINKS.get(link, link)
        self._order(self.link)

    def passages(self):
        """Every packet that has met the link since this was last asked."""
        return [Passage(*fields) for fields in self._order(None)]

    def move(self):
        """From Wi-Fi to cellular, or back: the phone's own address and its public one change."""
        old, new = self._addresses, CELLULAR if self._addresses == WIFI else WIFI
        self._addresses = new
        with self.at_phone():
            _ip(f"addr add {new[0]}/24 dev radio", f"addr del {old[0]}/24 dev radio")

    def forget_mappings(self):
        """The NAT restarts. The phone's address stays, and its packets get new public ports."""
        with self._inside(self._carrier):
            netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        with netlink:
            header = struct.pack("=IHHII", 20, _DELETE_CONNECTIONS, _REQUEST_AND_ACK, 0, 0)
            netlink.send(header + struct.pack("=Bxxx", socket.AF_INET))
            assert struct.unpack_from("=i", netlink.recv(999), 16) == (0,)

    @contextlib.contextmanager
    def offline(self):
        """Nothing arrives, and the phone has no route, so it cannot even send."""
        link = self.link
        with self.at_phone():
            _ip("route del default dev radio")
        self.shape("dead")
        try:
            yield
        finally:
            self.shape(link)
            with self.at_phone():
                _ip("route add default dev radio")

    def block(self, match):
        """Have the carrier drop what an nftables match describes, such as `meta l4proto udp`."""
        with self._inside(self._carrier):
            _run("nft", "-f", "-", stdin=f"add rule ip carrier firewall {match} drop")

    def unblock(self):
        with self._inside(self._carrier):
            _run("nft", "flush chain ip carrier firewall")

    def at_phone(self):
        return self._inside(self._phone)

    def server(self, folder, *flags, **how):
        """Started at the centre. It is not forked, as the nursery is in another namespace."""
        return Server(folder, "--host=0.0.0.0", *flags, command=COMMAND, **how)

    def agent(self, server, stack, *flags, **how):
        with self.at_phone():
            centre = f"--server={CENTRE}:{server.sip_port}"
            return Agent(server.sip_port, stack, centre, *flags, command=COMMAND, **how)

    def _build(self):
        home = self._this_namespace()
        self.callback(_enter, home)
        self._phone = self._new_namespace()
        radio = self._tun("radio")
        _ip(f"addr add {WIFI[0]}/24 dev radio", "route add default dev radio")

        self._carrier = self._new_namespace()
        tower = self._tun("tower")
        _run("sysctl", "-w", "net.ipv4.ip_forward=1")
        _run("nft", "-f", "-", stdin=_CARRIER_RULES)

        self._new_namespace()
        carrier = f"/proc/{os.getpid()}/fd/{self._carrier}"
        _ip(f"link add wire up type veth peer name wire netns {carrier}")
        _ip(f"addr add {CENTRE}/24 dev wire", f"route add default via {WIFI[1]}")
        with self._inside(self._carrier):
            _ip("link set wire up")
            for own, public in (WIFI, CELLULAR):
                _ip(f"addr add {public}/24 dev wire", f"route add {own} dev tower")

        self._shaper = self.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", shaper.__file__, *map(str, (radio, tower, self._seed))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=(radio, tower),
                text=True,
            )
        )
        self.shape(self._link)

    def _order(self, order):
        print(json.dumps(order), file=self._shaper.stdin, flush=True)
        return json.loads(self._shaper.stdout.readline())

    def _this_namespace(self):
        self.callback(os.close, namespace := os.open("/proc/thread-self/ns/net", os.O_RDONLY))
        return namespace

    def _new_namespace(self):
        if _libc.unshare(_CLONE_NEWNET):
            why = f"network namespaces cannot be made: {os.strerror(ctypes.get_errno())}"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(why)
        _run("sysctl", "--ignore", "-w", "net.ipv6.conf.default.disable_ipv6=1")
        _ip("link set lo up")
        return self._this_namespace()

    def _tun(self, name):
        self.callback(os.close, device := os.open("/dev/net/tun", os.O_RDWR))
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", name.encode(), _BARE_IP_PACKETS))
        _ip(f"link set {name} up")
        return device

    @contextlib.contextmanager
    def _inside(self, namespace):
        with open("/proc/thread-self/ns/net") as before:
            _enter(namespace)
            try:
                yield
            finally:
                _enter(before.fileno())


def _enter(namespace):
    if _libc.setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


def _ip(*commands):
    _run("ip", "-batch", "-", stdin="\n".join(commands))


def _run(name, *arguments, stdin=""):
    done = subprocess.run([program(name), *arguments], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
