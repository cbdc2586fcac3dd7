"""From a URI and the command line's flags to the server to send to."""

import socket
import ssl
from pathlib import Path

from firstminute.errors import UnknownHost, UsageError
from sip_stack.signalling.address import (
    destination_of,
    split_host_port,
    transport_of,
    usual_port,
)
from sip_stack.signalling.transport import PROTOCOLS, Flow, trust_in


def find_server(uri: str, server: str | None, transport: str | None) -> tuple[Flow, str]:
    """The flow to `server`, or else to the URI's host; and the name that it was given by."""
    asked = transport.upper() if transport else transport_of(uri) or "UDP"
    if (protocol := next((known for known in PROTOCOLS if known == asked), None)) is None:
        raise UsageError(f"cannot use the transport {asked.lower()}; use udp, tcp or tls")
    if uri.lower().startswith("sips:") and protocol != "TLS":
        raise UsageError("a sips: URI needs TLS")
    try:
        if server:
            where: tuple[str, int] | None = split_host_port(server, usual_port(protocol))
        else:
            where = destination_of(uri if transport_of(uri) else f"{uri};transport={protocol}")
    except ValueError as error:
        raise UsageError(f"--server: {error}") from error
    if where is None:
        raise UsageError(f"{uri} names no host; add --server HOST:PORT")
    try:
        found = socket.getaddrinfo(where[0], None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise UnknownHost(f"cannot find {where[0]}: {error}") from error
    if not 0 < where[1] < 65536:
        raise UsageError(f"{where[1]} is not a port")
    host = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
    return Flow(protocol, host, where[1]), where[0]


def trust(ca_file: Path | None) -> ssl.SSLContext | None:
    try:
        return trust_in(ca_file) if ca_file else None
    except ValueError as error:
        raise UsageError(error) from error
