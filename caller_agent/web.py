"""HTTP to the answering point, with the token that it gave for this call."""

import asyncio
import functools
import ssl

import httpx

from control_protocol.messages import WhipAccess


async def client_for(
    access: WhipAccess, trust: ssl.SSLContext | None, timeout_s: float
) -> httpx.AsyncClient:
    """With no `trust`, HTTPS goes by the system's authorities."""
    if trust is None and access.url.startswith("https"):
        trust = await asyncio.to_thread(_system_trust)
    return httpx.AsyncClient(
        headers={"Authorization": f"Bearer {access.token}"},
        timeout=timeout_s,
        trust_env=False,
        verify=trust or False,
    )


@functools.cache
def _system_trust() -> ssl.SSLContext:
    return ssl.create_default_context()
