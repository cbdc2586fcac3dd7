"""From, To, Contact and Route values (RFC 3261 §20.10), and host:port pairs.

aiosipua rewrites every URI as `sip:`, which mangles `urn:` and `tel:`; here a URI stays text.
"""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from aiosipua import parse_params, parse_uri

DEFAULT_PORT, DEFAULT_TLS_PORT = 5060, 5061

_QUOTED = re.compile(r'\s*"((?:[^"\\]|\\.)*)"')


@dataclass(frozen=True)
class NameAddr:
    uri: str
    name: str | None = None
    params: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "NameAddr":
        """Never fails: what cannot be taken apart is kept whole as the URI."""
        name = None
        if quoted := _QUOTED.match(text):
            name, text = re.sub(r"\\(.)", r"\1", quoted[1]), text[quoted.end() :]
        if "<" in text:
            bare_name, _, rest = text.partition("<")
            uri, _, params = rest.partition(">")
            name = name or bare_name.strip()
        else:
            uri, _, params = text.partition(";")
        return cls(uri.strip(), name or None, parse_params(params))

    @property
    def tag(self) -> str:
        return self.params.get("tag") or ""

    def __str__(self) -> str:
        name = '"' + re.sub(r'(["\\])', r"\\\1", self.name) + '" ' if self.name else ""
        params = "".join(f";{k}" if v is None else f";{k}={v}" for k, v in self.params.items())
        return f"{name}<{self.uri}>{params}"


def user_of(uri: str) -> str:
    """The user of a `sip:` URI or the number of a `tel:` one, without parameters."""
    scheme, _, rest = uri.partition(":")
    if scheme.lower() == "tel" or "@" in rest:
        return unquote(re.split(r"[@;:]", rest, maxsplit=1)[0])
    return ""


def destination_of(uri: str) -> tuple[str, int] | None:
    """The host and port that a `sip:` or `sips:` URI names."""
    if not uri.lower().startswith(("sip:", "sips:")):
        return None
    parsed = parse_uri(uri)
    usual = usual_port(transport_of(uri))
    return (parsed.host.strip("[]"), parsed.port or usual) if parsed.host else None


def transport_of(uri: str) -> str | None:
    """The transport that a URI asks for, in capitals."""
    if uri.lower().startswith("sips:"):
        return "TLS"
    named = re.search(r";transport=(\w+)", uri, re.IGNORECASE)
    return named[1].upper() if named else None


def usual_port(transport: str | None) -> int:
    return DEFAULT_TLS_PORT if transport == "TLS" else DEFAULT_PORT


def is_uri(text: str) -> bool:
    """Whether `text` can stand in a request line, or between angle brackets."""
    return bool(re.fullmatch(r"(?i:sips?|tel|urn):[!#-;=?-~]{1,500}", text, re.ASCII))


def is_another_address(stated: str, seen: str) -> bool:
    """Whether a peer names one IP address and sends from another, as it does behind NAT."""
    if stated == seen:
        return False
    try:
        return ipaddress.ip_address(stated.strip("[]")) != ipaddress.ip_address(seen)
    except ValueError:
        return False


def split_host_port(text: str, default_port: int = DEFAULT_PORT) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and not parts.path:
            return parts.hostname, parts.port or default_port
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not HOST:PORT")


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
