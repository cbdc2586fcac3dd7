"""Answering STUN (RFC 8489), which is all that a lite ICE agent does (RFC 8445 §2.5)."""

import secrets
import struct
from dataclasses import dataclass, field

from aioice import stun

_COOKIE = stun.COOKIE.to_bytes(4)
_HOST_PRIORITY = 126 << 24 | 65535 << 8 | 256  # RFC 8445 §5.1.2.1, less the component.


@dataclass(frozen=True)
class Credentials:
    ufrag: str = field(default_factory=lambda: secrets.token_hex(4))
    password: str = field(default_factory=lambda: secrets.token_hex(16))

    def signed(self, request: stun.Message) -> bool:
        ours = request.attributes.get("USERNAME", "").partition(":")[0] == self.ufrag
        return ours and request.check_message_integrity(self.password.encode())

    def attributes(self, host: str, ports: list[int]) -> dict[str, list[str]]:
        """For an m= line (RFC 8839), with one port for each component."""
        candidates = [
            f"1 {component} UDP {_HOST_PRIORITY - component} {host} {port} typ host"
            for component, port in enumerate(ports, 1)
        ]
        return {"ice-ufrag": [self.ufrag], "ice-pwd": [self.password], "candidate": candidates}


def binding_request(data: bytes) -> stun.Message | None:
    if data[:2] != b"\0\1" or data[4:8] != _COOKIE:
        return None
    try:
        return stun.parse_message(data)
    except (ValueError, IndexError, struct.error):
        return None


def binding_response(
    request: stun.Message, sender: tuple[str, int], credentials: Credentials | None = None
) -> bytes:
    seen = {"XOR-MAPPED-ADDRESS": sender}
    response = stun.Message(stun.Method.BINDING, stun.Class.RESPONSE, request.transaction_id, seen)
    if credentials is not None:
        response.add_message_integrity(credentials.password.encode())
    return bytes(response)
