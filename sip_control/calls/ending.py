"""Why a call ended, when it was not we who ended it; and whether it must be followed up."""

import re

from control_protocol.api import Call, FollowUp
from sip_stack.signalling.invite_usage import Ending

# A BYE's Reason (RFC 3326) when the network, not the caller, ended the call.
_NETWORK_FAULT = re.compile(r"cause *= *(27|38|4[1-7]|102|408|5\d\d)\b|time.?out", re.IGNORECASE)


def explain(call: Call, ending: Ending, detail: str) -> tuple[str, FollowUp | None]:
    if ending is Ending.CANCELLED:
        return "the caller gave up before it was answered", "abandoned"
    if ending is Ending.NO_ACK:
        return "the caller's phone never confirmed the answer", "dropped"
    if ending is Ending.REFUSED:
        return f"the callback failed: {detail}", None
    if target := call.transferring_to:
        return f"the caller left before {target} was known to have answered", "dropped"
    if _NETWORK_FAULT.search(detail):
        return f"the network ended the call ({detail[:80]})", "dropped"
    if call.is_kept_waiting:
        return "the caller hung up while they were kept waiting", "abandoned"
    return "the caller hung up", None
