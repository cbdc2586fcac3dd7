"""The settings of the server and the relay, as a TOML file gives them."""

import base64
import contextlib
import tomllib
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import httpx
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    IPvAnyAddress,
    IPvAnyNetwork,
    ValidationError,
    model_validator,
)

from control_protocol.messages import first_problem
from ftp_relay.credentials import MIN_SECRET_CHARS
from ftp_relay.spool import Limits
from sip_stack import whip
from sip_stack.signalling.address import is_uri, split_host_port
from sip_stack.signalling.transport import KEEP_ALIVE_S
from sip_stack.streams.rtp import DEFAULT_PORTS

MIN_SECRET_BYTES = 24


class SetupError(Exception):
    """Something the operator must put right; the message says what."""


def _ascending(ports: tuple[int, int]) -> tuple[int, int]:
    if not 0 < ports[0] < ports[1]:
        raise ValueError("give the first and the last port of the range, such as [40000, 40100]")
    return ports


def _uri(text: str) -> str:
    if not is_uri(text):
        raise ValueError("give a URI, such as sip:911@psap.example")
    return text


def _host(text: str) -> str:
    split_host_port(text)
    return text


def _http_url(text: str) -> str:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL as error:
        raise ValueError(str(error)) from error
    if url.scheme not in ("http", "https") or not url.host:
        raise ValueError("give a URL that starts with http:// or https://")
    return text


def _tile_url(text: str) -> str:
    if not all(place in text for place in ("{z}", "{x}", "{y}")):
        raise ValueError("give a URL with {z}, {x} and {y} in it")
    return _http_url(text)


def _webhook_secret(text: str) -> str:
    with contextlib.suppress(ValueError):
        if len(base64.b64decode(text.removeprefix("whsec_"), validate=True)) >= MIN_SECRET_BYTES:
            return text
    raise ValueError(f"give {MIN_SECRET_BYTES} bytes or more in base64: openssl rand -base64 32")


_HeaderName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]
_HeaderValue = Annotated[str, Field(pattern=r"^[ -~]*$")]
Days = Annotated[float, Field(gt=0, le=36_500)]
Port = Annotated[int, Field(ge=0, le=65535)]
PortRange = Annotated[tuple[Port, Port], AfterValidator(_ascending)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class RelayConfig(_Section):
    #: Set to use a relay that runs alone, on `ftp_port` of this host, instead of the embedded one.
    host: str | None = None
    secret: Annotated[str, Field(min_length=MIN_SECRET_CHARS)] | None = None
    advertised_host: str | None = None
    passive_ports: PortRange | None = None
    certificate: FilePath | None = None
    key: FilePath | None = None
    tls: bool = False
    ca_file: FilePath | None = None
    max_bytes: Annotated[int, Field(gt=0)] = Limits.max_bytes
    max_pictures: Annotated[int, Field(gt=0)] = Limits.max_pictures

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.host and not self.secret:
            raise ValueError("a relay that runs alone needs a secret, shared with the server")
        if self.key and not self.certificate:
            raise ValueError("a key needs its certificate")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.certificate is not None or (self.tls and self.host is not None)


class TlsConfig(_Section):
    """SIP over TLS, which is on once there is a certificate."""

    certificate: FilePath | None = None
    key: FilePath | None = None
    port: Port = 5061
    #: The certificate's host name, for the address that phones publish video to by HTTPS.
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9.-]{1,253}$")] | None = None
    #: Whom to trust when we connect, to a proxy or a location server; else the system's list.
    ca_file: FilePath | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("a key needs its certificate")
        return self


class AnnouncementsConfig(_Section):
    """Sound files, played in turn with ringback and with the hold tone."""

    waiting: FilePath | None = None
    hold: FilePath | None = None


class MapConfig(_Section):
    mbtiles: FilePath | None = None
    #: Asked for the tiles that the file lacks.
    tile_url: Annotated[str, AfterValidator(_tile_url)] | None = None
    max_zoom: Annotated[int, Field(ge=0, le=22)] = 19
    attribution: str = ""


class RetentionConfig(_Section):
    """Counted from a call's end. What is unset is kept for ever."""

    days: Days | None = None
    recording_days: Days | None = None


class WebhookConfig(_Section):
    url: Annotated[str, AfterValidator(_http_url)]
    secret: Annotated[str, AfterValidator(_webhook_secret)]
    #: The kinds of event to send; all of them if unset.
    kinds: list[str] | None = None

    @property
    def key(self) -> bytes:
        return base64.b64decode(self.secret.removeprefix("whsec_"))


class SmsConfig(_Section):
    """A gateway that takes one POST for each message."""

    url: Annotated[str, AfterValidator(_http_url)]
    headers: dict[_HeaderName, _HeaderValue] = {}
    format: Literal["json", "form"] = "json"
    fields: dict[str, str] = {"to": "{to}", "text": "{text}"}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not all(place in "".join(self.fields.values()) for place in ("{to}", "{text}")):
            raise ValueError("the fields must have {to} and {text} in them")
        return self


class PageConfig(_Section):
    """The caller page."""

    #: Where phones reach the API, if that is through a proxy or by another name.
    public_url: Annotated[str, AfterValidator(_http_url)] | None = None
    link_lifetime_s: Annotated[float, Field(gt=0, le=86_400)] = 1800
    message: Annotated[str, Field(max_length=300, pattern=r"\{url\}")] = (
        "Emergency services: tap to show us the scene. Toque para mostrarnos el lugar. {url}"
    )
    allow_calls: bool = False
    max_calls: Annotated[int, Field(gt=0)] = 100
    stun: list[Annotated[str, Field(pattern=r"^stun:[\w.:\[\]-]+$")]] = []
    turn: list[Annotated[str, Field(pattern=r"^turns?:[\w.:\[\]-]+(\?transport=(udp|tcp))?$")]] = []
    turn_secret: Annotated[str, Field(min_length=MIN_SECRET_CHARS)] | None = None
    turn_lifetime_s: Annotated[float, Field(ge=4, le=86_400)] = 600
    relay_only: bool = False
    sms: SmsConfig | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.turn and not self.turn_secret:
            raise ValueError("TURN needs `turn_secret`, which is coturn's static-auth-secret")
        if self.relay_only and not self.turn:
            raise ValueError("`relay_only` needs a server in `turn`")
        return self


class Config(_Section):
    host: str = "127.0.0.1"
    advertised_host: str | None = None
    sip_port: Port = 5060
    http_port: Port = 8080
    ftp_port: Port = 2121
    rtp_ports: PortRange = DEFAULT_PORTS
    #: For video by WHIP. A page's voice uses `rtp_ports`.
    webrtc_ports: PortRange = whip.DEFAULT_PORTS
    auto_answer: bool = False
    emergency_numbers: list[str] = ["911", "112"]
    codecs: Annotated[list[Literal["G722", "PCMU", "PCMA", "OPUS"]], Field(min_length=1)] = [
        "G722",
        "PCMU",
        "PCMA",
        "OPUS",
    ]
    sip_t1_s: Annotated[float, Field(ge=0.01, le=4)] = 0.5
    ring_interval_s: Annotated[float, Field(ge=0.5, le=60)] = 60
    command_timeout_s: Annotated[float, Field(gt=0, le=120)] = 10
    max_register_expires_s: Annotated[int, Field(gt=0)] = 3600
    #: Off for phones that give up on a SHA-256 challenge, even beside an MD5 one.
    digest_sha256: bool = True
    keep_alive_s: Annotated[float, Field(ge=0.1)] = KEEP_ALIVE_S
    no_media_s: Annotated[float, Field(gt=0)] = 10
    dead_call_s: Annotated[float, Field(gt=0)] = 45
    #: The only hosts, as HOST or HOST:PORT, that location and additional data are fetched from.
    reference_hosts: list[Annotated[str, AfterValidator(_host)]] = []
    #: Our name in the NENA identifiers that we give to calls that come without.
    element_id: Annotated[str, Field(pattern=r"^[A-Za-z0-9.-]{1,253}$")] = "firstminute.invalid"
    transfer_targets: dict[str, Annotated[str, AfterValidator(_uri)]] = {}
    https: bool = False
    #: HTTPS with a certificate that the server makes, for field tests.
    self_signed: bool = False
    record_media: bool = True
    picture_advice: bool = True
    #: The centre's own questions and words for cardiac arrest.
    cpr_script: FilePath | None = None
    #: PostgreSQL, which several servers may share; else SQLite in the data folder.
    database: str | None = Field(default=None, pattern=r"^postgres(ql)?://", repr=False)
    node: Annotated[str, Field(pattern=r"^[\w.:-]{1,80}$")] | None = None
    node_url: Annotated[str, AfterValidator(_http_url)] | None = None
    recordings: Path | None = None
    max_calls: Annotated[int, Field(gt=0)] = 5000
    overflow: Annotated[str, AfterValidator(_uri)] | None = None
    max_messages_per_s: Annotated[float, Field(ge=10)] = 1500
    #: Those that speak for many callers, and so are held to no one source's limits.
    proxies: list[IPvAnyAddress] = []
    drain_s: Annotated[float, Field(ge=0, le=86_400)] = 300
    metrics_from: list[IPvAnyNetwork] = [ip_network("127.0.0.0/8"), ip_network("::1/128")]
    log_format: Literal["text", "json"] = "text"
    login_lifetime_s: Annotated[float, Field(gt=0, le=366 * 86400)] = 16 * 3600
    #: How long a console that has gone may take to come back, before its calls ring again.
    console_grace_s: Annotated[float, Field(ge=0, le=3600)] = 2
    min_free_mb: Annotated[int, Field(ge=0)] = 200
    tls: TlsConfig = TlsConfig()
    relay: RelayConfig = RelayConfig()
    announcements: AnnouncementsConfig = AnnouncementsConfig()
    map: MapConfig = MapConfig()
    page: PageConfig = PageConfig()
    retention: RetentionConfig = RetentionConfig()
    webhooks: list[WebhookConfig] = []

    @property
    def scheme(self) -> str:
        return "https" if self.https or self.self_signed else "http"

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.https and not (self.tls.certificate or self.self_signed):
            raise ValueError("HTTPS needs --certificate, or `certificate` under [tls]")
        if len({hook.url for hook in self.webhooks}) < len(self.webhooks):
            raise ValueError("two webhooks have the same url")
        return self


def load(path: Path | None, overrides: dict[str, Any]) -> Config:
    """Read the file, then apply the overrides that are not None; a section holds its own."""
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig")) if path else {}
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise SetupError(f"{path} is not UTF-8; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{path} is not valid TOML: {error}") from error
    try:
        return Config.model_validate(merge(settings, overrides))
    except ValidationError as error:
        problem = first_problem(error).replace("Extra inputs are not permitted", "no such setting")
        raise SetupError(f"{path}: {problem}" if path else problem) from error


def merge(settings: Any, overrides: dict[str, Any]) -> Any:
    if not isinstance(settings, dict):
        return settings
    return settings | {
        key: merge(settings.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in overrides.items()
        if value is not None
    }
