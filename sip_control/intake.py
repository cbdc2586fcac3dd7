"""Reading an INVITE: is it an emergency, who is calling, and from where."""

import secrets
from collections.abc import Sequence
from urllib.parse import unquote

from aiosipua import SipRequest

from control_protocol import api, pidf
from control_protocol.location import Location
from sip_control.record import now
from sip_stack import message as sip
from sip_stack.address import user_of
from sip_stack.body import parts_of
from sip_stack.registrar import Registrar
from sip_stack.transport import Flow

MAX_TEXT_CHARS = 256


def is_emergency(invite: SipRequest, numbers: Sequence[str]) -> bool:
    """A proxy may have rewritten the Request-URI, so To counts as well."""
    for uri in (invite.uri, sip.address(invite, "To").uri):
        # Some phones can only dial sip:urn%3Aservice%3Asos@host; some leave out the host.
        name = unquote(uri).lower().removeprefix("sip:").partition("@")[0].partition(";")[0]
        if name in ("urn:service:sos", "sos") or name.startswith("urn:service:sos."):
            return True
        if name in numbers or user_of(uri) in numbers:
            return True
    return False


def describe(invite: SipRequest, flow: Flow, registrar: Registrar) -> api.Call:
    sender = sip.address(invite, "From")
    user = user_of(sender.uri)
    registered = registrar.vouches_for(user, flow)
    caller = api.Caller(
        uri=sender.uri[:MAX_TEXT_CHARS],
        name=sender.name and sender.name[:MAX_TEXT_CHARS],
        registered=registered,
        account=user if registered else None,
        user_agent=sip.header(invite, "User-Agent")[:MAX_TEXT_CHARS] or None,
    )
    return api.Call(
        id=secrets.token_hex(8),
        sip_call_id=sip.header(invite, "Call-ID"),
        state=api.State.RINGING,
        caller=caller,
        dialled=invite.uri[:MAX_TEXT_CHARS],
        started_at=now(),
    )


def location_in(request: SipRequest) -> Location | None:
    """The first location in the body that can be read. Raises PidfError if none can."""
    problem = None
    for part in parts_of(request):
        if part.content_type == pidf.CONTENT_TYPE:
            try:
                return pidf.read(part.content)
            except pidf.PidfError as error:
                problem = problem or error
    if problem is not None:
        raise problem
    return None
