"""A caller agent on the rig of network namespaces, and more that can befall its network."""

import contextlib
import socket
import struct
import subprocess

from tests.support import program
from tests.support.inputs import signals

_NETLINK_NETFILTER, _DELETE_CONNECTIONS, _REQUEST_AND_ACK = 12, 0x102, 5


def forget_mappings(network):
    """The NAT restarts. The phone's address stays, and its next packets get new public ports."""
    with network._inside(network._carrier):
        netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
    with netlink:
        header = struct.pack("=IHHII", 20, _DELETE_CONNECTIONS, _REQUEST_AND_ACK, 0, 0)
        netlink.send(header + struct.pack("=Bxxx", socket.AF_INET))
        assert struct.unpack_from("=i", netlink.recv(999), 16) == (0,)


@contextlib.contextmanager
def no_network(network):
    """Nothing arrives, and the phone has no route, so it cannot even send."""

    def route(verb):
        with network.at_phone():
            subprocess.run([program("ip"), "route", verb, "default", "dev", "radio"], check=True)

    link = network.link
    route("del")
    network.shape("dead")
    try:
        yield
    finally:
        network.shape(link)
        route("add")


@contextlib.contextmanager
def talking_agent(network, server, stack, folder, *flags):
    """It says a tone of 220 Hz, and has a location, so its INVITE is larger than a packet."""
    speaker = folder / "speaker.wav"
    own = ("--microphone=simulated", f"--speaker={speaker}", "--location=33.2,-97.1,20")
    with network.agent(server, stack, *own, *flags) as agent:
        agent.hears = lambda pitch_hz: signals.has_pitch(signals.played(speaker), pitch_hz)
        agent.expect("^Calling")
        yield agent
