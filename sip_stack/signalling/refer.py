"""Call transfer (RFC 3515): the REFER, and the NOTIFYs that tell how it went."""

import re

from aiosipua import SipRequest

from sip_stack.signalling import message as sip
from sip_stack.signalling.address import is_uri
from sip_stack.signalling.invite_usage import Session
from sip_stack.signalling.transaction import ClientTransaction

SIPFRAG = "message/sipfrag"
SUBSCRIPTION_S = 180

_STATUS_LINE = re.compile(r"SIP/2\.0 +([1-6][0-9][0-9][^\r\n]{0,80})")


def refer(session: Session, target: str, referrer: str) -> ClientTransaction:
    headers = [session.contact, ("Refer-To", f"<{target}>"), ("Referred-By", f"<{referrer}>")]
    return session.request("REFER", headers)


def target_of(request: SipRequest) -> str | None:
    """The URI to call, without any headers embedded in it."""
    uri = (sip.address(request, "Refer-To").uri or sip.address(request, "r").uri).partition("?")[0]
    return uri if is_uri(uri) else None


def report(session: Session, status: str) -> ClientTransaction:
    """Tell the referrer the new call's status, such as "200 OK"."""
    state = f"active;expires={SUBSCRIPTION_S}" if status < "2" else "terminated;reason=noresource"
    headers = [("Event", "refer"), ("Subscription-State", state), ("Content-Type", SIPFRAG)]
    return session.request("NOTIFY", [session.contact, *headers], f"SIP/2.0 {status}\r\n".encode())


def outcome_of(notify: SipRequest) -> str | None:
    """The new call's final status, or None while there is more to come."""
    line = _STATUS_LINE.search(notify.body.decode(errors="replace"))
    if line and line[1] >= "2":
        return line[1].strip()
    if sip.header(notify, "Subscription-State").lower().startswith("terminated"):
        return "the phone stopped reporting on it"
    return None
