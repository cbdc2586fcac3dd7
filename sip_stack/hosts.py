"""What signalling and streams both need to know about a host's address."""

import ipaddress
import socket


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback


def host_to_bind(own_host: str) -> str:
    """For a socket that must outlast a change of our address. On loopback there can be none."""
    if is_loopback(own_host):
        return own_host
    return "::" if ":" in own_host else "0.0.0.0"
