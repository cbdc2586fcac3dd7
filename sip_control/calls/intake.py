"""Reading an INVITE: is it an emergency, who is calling, and how to reach them again."""

import contextlib
import re
import secrets
from collections.abc import Sequence
from typing import Literal
from urllib.parse import unquote

from aiosipua import SipRequest

from control_protocol import api, pidf
from control_protocol.location import Location
from sip_control.runtime.clock import now
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import (
    destination_of,
    is_another_address,
    is_uri,
    user_of,
    usual_port,
)
from sip_stack.signalling.body import parts_of, sdp_of
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.transport import Flow
from sip_stack.streams import sdp
from sip_stack.streams.formats import AUDIO, TEXT, VIDEO
from sip_stack.streams.keying import Keying, Protection

MAX_TEXT_CHARS = 256

Service = Literal["sos", "test.sos"]


def service_of(invite: SipRequest, numbers: Sequence[str]) -> Service | None:
    """A proxy may have rewritten the Request-URI, so To counts as well."""
    services: tuple[Service, ...] = ("sos", "test.sos")
    for uri in (invite.uri, sip.address(invite, "To").uri):
        # Some phones can only dial sip:urn%3Aservice%3Asos@host; some leave out the host.
        name = unquote(uri).lower().removeprefix("sip:").removeprefix("sips:")
        name = name.partition("@")[0].partition(";")[0]
        for service in services:
            if name == service or f"{name}.".startswith(f"urn:service:{service}."):
                return service
        if name in numbers or user_of(uri) in numbers:
            return "sos"
    return "sos" if names_nobody(invite) else None


def names_nobody(invite: SipRequest) -> bool:
    """Whether the server's bare address was dialled. There is nobody else here to call."""
    uris = (invite.uri, sip.address(invite, "To").uri)
    bare = r"sips?:(\[[0-9a-f:.]+\]|[0-9.]{7,15})(:[0-9]+)?(;[^@]*)?"
    return all(re.fullmatch(bare, uri, re.IGNORECASE) for uri in uris)


def is_behind_nat(request: SipRequest, flow: Flow) -> bool:
    return is_another_address(sip.top_via(request).host, flow.host)


def describe(invite: SipRequest, flow: Flow, registrar: Registrar) -> api.Call:
    sender = sip.address(invite, "From")
    user = user_of(sender.uri)
    registered = registrar.vouches_for(user, flow)
    asserted = next((a.uri for a in sip.addresses(invite, "P-Asserted-Identity")), "")
    caller = api.Caller(
        uri=sender.uri[:MAX_TEXT_CHARS],
        name=sender.name and sender.name[:MAX_TEXT_CHARS],
        registered=registered,
        account=user if registered else None,
        user_agent=sip.header(invite, "User-Agent")[:MAX_TEXT_CHARS] or None,
        asserted=asserted[:MAX_TEXT_CHARS] or None,
    )
    return api.Call(
        id=secrets.token_hex(8),
        sip_call_id=sip.header(invite, "Call-ID"),
        state=api.State.RINGING,
        caller=caller,
        dialled=invite.uri[:MAX_TEXT_CHARS],
        started_at=now(),
        return_path=_return_path(invite, flow, asserted or sender.uri),
        nena_call_id=_identifier(invite, "callid"),
        nena_incident_id=_identifier(invite, "incidentid"),
    )


def identified(call: api.Call, element_id: str) -> api.Call:
    """NENA has the first element that handles a call give it any identifier that it lacks."""
    ours = f"urn:emergency:uid:{{}}:{call.id}:{element_id}"
    given = {
        "nena_call_id": call.nena_call_id or ours.format("callid"),
        "nena_incident_id": call.nena_incident_id or ours.format("incidentid"),
    }
    return call.model_copy(update=given)


def location_in(request: SipRequest) -> Location | None:
    """The first readable location, trying first those that Geolocation names. Raises PidfError."""
    named = [unquote(a.uri).removeprefix("cid:") for a in sip.addresses(request, "Geolocation")]
    problem = None
    for part in sorted(parts_of(request), key=lambda part: part.content_id not in named):
        if part.content_type == pidf.CONTENT_TYPE:
            try:
                return pidf.read(part.content)
            except pidf.PidfError as error:
                problem = problem or error
    if problem is not None:
        raise problem
    return None


def _identifier(invite: SipRequest, kind: str) -> str | None:
    """NENA's purposes come with the prefix `emergency-`, with `nena-`, or with none."""
    for info in sip.addresses(invite, "Call-Info"):
        purpose = (info.params.get("purpose") or "").strip('" ').lower().rpartition("-")[2]
        if purpose == kind and is_uri(info.uri):
            return info.uri
    return None


def _return_path(invite: SipRequest, flow: Flow, identity: str) -> api.ReturnPath | None:
    """A phone knows itself by its Contact, and a proxy knows its callers by their identity."""
    contact, via = sip.address(invite, "Contact").uri, sip.top_via(invite)
    is_direct = len(invite.get_header_values("Via")) == 1
    ordered = dict.fromkeys((contact, identity) if is_direct else (identity, contact))
    uris = [uri for uri in ordered if is_uri(uri) and not uri.lower().endswith(".invalid")]
    if not uris:
        return None
    stated = destination_of(contact) if is_direct else None
    listening_port = stated[1] if stated else via.port or usual_port(flow.protocol)
    symmetric = flow.reliable or "rport" in via.params or is_behind_nat(invite, flow)
    if not 0 < listening_port < 65536:
        listening_port = flow.port
    protection, streams = _media_offered(invite)
    return api.ReturnPath(
        uris=uris,
        protocol=flow.protocol,
        host=flow.host,
        port=flow.port if symmetric else listening_port,
        listening_port=listening_port,
        protection=protection,
        streams=streams,
    )


def _media_offered(invite: SipRequest) -> tuple[Protection, list[str]]:
    with contextlib.suppress(sdp.SdpError):
        offer = sdp.parse(sdp_of(invite) or b"")
        if live := [line for line in offer.media if line.port]:
            security = Keying().agree(live[0].proto, offer.attributes | live[0].attributes)
            kinds = [kind for kind in (AUDIO, VIDEO, TEXT) if any(m.media == kind for m in live)]
            return Protection.of(live[0].proto, security), kinds
    return Protection.NONE, [AUDIO]
