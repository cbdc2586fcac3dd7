"""Sending a link through the operator's SMS gateway."""

import asyncio
import re
import ssl
from urllib.parse import unquote

import httpx

from control_protocol.api import Caller
from control_protocol.messages import Outcome
from sip_control.config import SmsConfig

TIMEOUT_S = 8


def as_number(text: str) -> str | None:
    digits = re.sub(r"[ ().-]", "", text)
    return digits if re.fullmatch(r"\+?[0-9]{7,15}", digits) else None


def number_of(caller: Caller) -> str | None:
    """The network's word comes before the phone's own."""
    uris = filter(None, (caller.asserted, caller.uri))
    users = (re.split("[@;]", uri.partition(":")[2])[0] for uri in uris)
    return next(filter(None, (as_number(unquote(user)) for user in users)), None)


class Sms:
    def __init__(self, config: SmsConfig, trust: ssl.SSLContext | None) -> None:
        self._config = config
        self._http = httpx.AsyncClient(verify=trust or True, trust_env=False, timeout=None)

    async def send(self, number: str, text: str) -> Outcome:
        """Once only: a second try after a lost answer would chime on a hiding caller's phone."""
        config = self._config
        fields = {
            name: value.replace("{to}", number).replace("{text}", text)
            for name, value in config.fields.items()
        }
        json, form = (fields, None) if config.format == "json" else (None, fields)
        post = self._http.stream("POST", config.url, headers=config.headers, json=json, data=form)
        try:
            async with asyncio.timeout(TIMEOUT_S), post as response:
                if response.is_success:
                    return Outcome(status="applied", value="sms")
                cause = f"answered {response.status_code}"
        except TimeoutError:
            cause = f"did not answer within {TIMEOUT_S} s"
        except httpx.HTTPError:
            cause = "cannot be reached"
        return Outcome(status="failed", reason=f"the SMS gateway {cause}")

    async def close(self) -> None:
        await self._http.aclose()
