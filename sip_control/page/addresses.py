"""Where a browser finds us: the page's URL, the address for its media, and STUN and TURN."""

import base64
import hmac
import ipaddress
import secrets
import time

import httpx

from control_protocol.page import IceServer, Welcome
from sip_control.calls.services import Services
from sip_control.config import PageConfig
from sip_control.runtime.certificate import own_addresses


def base_url(services: Services, our_host: str) -> str:
    """`our_host` is our address as the calling phone knows it."""
    config = services.config
    if config.page.public_url:
        return config.page.public_url.rstrip("/")
    return services.url_for(config.advertised_host or outward(services, our_host))


def warning_about(url: str) -> str | None:
    parsed = httpx.URL(url)
    if parsed.host == "localhost" or _is_loopback(parsed.host):
        return "this link opens only on the server's own machine; see --host"
    if parsed.scheme != "https":
        return "browsers give the camera and location only to HTTPS; see --https and --self-signed"
    return None


def media_hosts(services: Services, reached_at: str) -> tuple[str, str]:
    """Our local and our public address, for a browser whose connection came to `reached_at`."""
    local = reached_at.removeprefix("::ffff:")
    if services.config.page.public_url:  # It may have come through a proxy on this machine.
        local = outward(services, local)
    return local, services.config.advertised_host or local


def welcome(config: PageConfig) -> Welcome:
    """TURN credentials as coturn's `use-auth-secret` checks them: signed, with their expiry."""
    servers = [IceServer(urls=config.stun)] if config.stun else []
    if config.turn and config.turn_secret:
        name = f"{round(time.time() + config.turn_lifetime_s)}:{secrets.token_hex(8)}"
        proof = base64.b64encode(hmac.digest(config.turn_secret.encode(), name.encode(), "sha1"))
        servers.append(IceServer(urls=config.turn, username=name, credential=proof.decode()))
    return Welcome(ice_servers=servers, relay_only=config.relay_only)


def outward(services: Services, host: str) -> str:
    """In place of loopback, an address that other machines can reach, if we listen on one."""
    bound = ipaddress.ip_address(services.endpoint.transport.host)
    if bound.is_unspecified and (host == str(bound) or _is_loopback(host)):
        return next((a for a in own_addresses() if bound.version == 6 or ":" not in a), "127.0.0.1")
    return host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
