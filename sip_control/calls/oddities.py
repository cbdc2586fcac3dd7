"""What is odd about an INVITE that we answer all the same. Interop testers want to know."""

from collections.abc import Iterator
from urllib.parse import unquote

from aiosipua import SipRequest

from control_protocol import additional_data, pidf
from sip_control.calls.intake import names_nobody
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import SDP, TEXT, parts_of, sdp_of
from sip_stack.signalling.endpoint import EXTENSIONS

MAX_ODDITIES = 12
MAX_CHARS = 160


def oddities_of(invite: SipRequest) -> list[str]:
    found = dict.fromkeys(oddity[:MAX_CHARS] for oddity in (*_headers(invite), *_body(invite)))
    return list(found)[:MAX_ODDITIES]


def _headers(invite: SipRequest) -> Iterator[str]:
    if names_nobody(invite):
        yield "it dials our address, but no emergency number"
    for name in ("Contact", "Max-Forwards"):
        if not sip.header(invite, name):
            yield f"it has no {name} header"
    if not sip.address(invite, "From").tag:
        yield "From is missing, or has no tag"
    if not (sip.top_via(invite).branch or "").startswith(sip.BRANCH_COOKIE):
        yield f"the Via branch does not start with {sip.BRANCH_COOKIE}"
    if sip.header(invite, "Call-ID").count("@") > 1:
        yield "the Call-ID has more than one @"
    if any("lr" in route.params for route in sip.addresses(invite, "Record-Route")):
        yield "Record-Route has ;lr outside its brackets"
    if unknown := sip.options(invite, "Require") - set(EXTENSIONS):
        yield f"it requires {', '.join(sorted(unknown))}, which we do not support"
    stated = sip.header(invite, "Content-Length")
    if stated and sip.number(stated) != len(invite.body):
        yield f"Content-Length is {stated}, but the body has {len(invite.body)} bytes"


def _body(invite: SipRequest) -> Iterator[str]:
    parts = parts_of(invite)
    kinds = [part.content_type for part in parts]
    if SDP not in kinds and sdp_of(invite) is not None:
        yield "its SDP is not labelled as SDP, or the multipart around it is broken"
    else:
        for kind in kinds:
            if kind not in (SDP, TEXT, pidf.CONTENT_TYPE) and not additional_data.kind_of(kind):
                yield f"a body part of type {kind or 'none'} was not read"
    present = {part.content_id for part in parts} | {sip.address(invite, "Content-ID").uri}
    for name in ("Geolocation", "Call-Info"):
        for named in sip.addresses(invite, name):
            if named.uri.startswith("cid:") and unquote(named.uri[4:]) not in present:
                yield f"{name} names {named.uri}, which is not in the body"
