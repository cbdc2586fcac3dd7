"""Fetching what a call names by URL (RFC 6753, RFC 7852 §6), from the operator's hosts only.

The URL is the caller's text. Without the list, any caller could aim the server at any address.
"""

import asyncio
import ssl
from collections.abc import Sequence

import httpx

from sip_stack.signalling.address import split_host_port

TIMEOUT_S = 5
MAX_BYTES = 128 * 1024

_USUAL_PORTS = {"http": 80, "https": 443}
_HELD = "application/held+xml"
_HELD_REQUEST = (
    b'<?xml version="1.0"?>'
    b'<locationRequest xmlns="urn:ietf:params:xml:ns:geopriv:held" responseTime="emergencyRouting">'
    b'<locationType exact="false">geodetic civic</locationType></locationRequest>'
)


class NotFetched(Exception):
    """The message says why, for the timeline."""


class References:
    def __init__(self, hosts: Sequence[str] = (), trust: ssl.SSLContext | None = None) -> None:
        """A host given without a port may be asked on the usual port of http or https."""
        self._allowed = {split_host_port(host, 0) for host in hosts}
        self._trust = trust

    async def location(self, uri: str) -> bytes:
        """By HELD, or by a plain GET from a server that does not speak it."""
        url = self._permitted(uri)
        status, document = await self._exchange(url, _HELD_REQUEST)
        return document if status == httpx.codes.OK else await self.document(uri)

    async def document(self, uri: str) -> bytes:
        url = self._permitted(uri)
        status, document = await self._exchange(url, None)
        if status != httpx.codes.OK:  # A redirect too: it could lead anywhere.
            raise NotFetched(f"{url.host} answered {status}")
        return document

    def _permitted(self, uri: str) -> httpx.URL:
        try:
            url = httpx.URL(uri)
            host, usual = url.host, _USUAL_PORTS[url.scheme]
        except (httpx.InvalidURL, KeyError, ValueError):
            raise NotFetched(f"{uri[:80]} is not an http or https URL") from None
        if not self._allowed & {(host, url.port or usual), (host, url.port or 0)}:
            raise NotFetched(f"{url.netloc.decode()[:80]} is not in reference_hosts")
        return url

    async def _exchange(self, url: httpx.URL, held: bytes | None) -> tuple[int, bytes]:
        headers = {"Accept": f"application/pidf+xml, {_HELD}, */*", "Accept-Encoding": "identity"}
        headers |= {"Content-Type": _HELD} if held else {}
        method, document = "POST" if held else "GET", b""
        try:
            async with (
                asyncio.timeout(TIMEOUT_S),
                httpx.AsyncClient(trust_env=False, verify=self._trust or True) as http,
                http.stream(method, url, content=held, headers=headers) as response,
            ):
                async for piece in response.aiter_raw():
                    if len(document := document + piece) > MAX_BYTES:
                        raise NotFetched(f"{url.host} sent more than {MAX_BYTES} bytes")
        except (TimeoutError, httpx.TimeoutException):
            raise NotFetched(f"{url.host} did not answer within {TIMEOUT_S} s") from None
        except httpx.HTTPError as error:
            raise NotFetched(f"{url.host} cannot be reached: {error}") from error
        return response.status_code, document
