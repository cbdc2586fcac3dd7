"""However an INVITE is damaged, reading it must not be what loses the call."""

import contextlib
from unittest.mock import Mock

from hypothesis import given, settings
from pydantic_core import to_json

from control_protocol import pidf
from control_protocol.location import Location
from sip_control.calls import intake
from sip_control.calls.oddities import oddities_of
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import text_of
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.reliability import needs_early_offer
from sip_stack.signalling.transport import Flow
from tests.support.damage import damaged
from tests.support.peer import sdp

HEAD = (
    "INVITE sip:911@127.0.0.1:5060;user=phone SIP/2.0\r\nv: SIP/2.0/UDP [::1]:5;branch=z9hG4bK1\r\n"
    'f: "A" <sip:a@b>;tag=1\r\nt: <urn:service:sos>\r\ni: c\r\nCSeq: 1 INVITE\r\n'
    "m: <sips:a@[::1]:7;transport=tls>\r\nRecord-Route: <sip:p:1>;lr\r\nRequire: 100rel\r\n"
    "P-Asserted-Identity: <tel:+1>, <sip:a@b>\r\nGeolocation: <cid:a%40b>\r\n"
    "Call-Info: <urn:nena:uid:callid:1:x>;purpose=nena-CallId\r\n"
    'c: multipart/mixed;boundary="b";charset=utf-8\r\n\r\n'
    f"--b\r\nContent-Type: application/sdp\r\n\r\n{sdp(4)}\r\n"
    "--b\r\nContent-Type: text/plain\r\nContent-Transfer-Encoding: base64\r\n\r\naGk=\r\n"
    "--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <a@b>\r\n\r\n"
).encode()
TAIL = pidf.write(Location(lat=1, lon=2), "sip:a@b") + b"\r\n--b--\r\n"


@settings(max_examples=1500)
@given(damaged(HEAD))
def test_whatever_parses_can_be_described_and_recorded(head):
    try:
        invite = sip.parse(head + TAIL)
    except sip.Malformed:
        return
    flow, registrar = Flow("UDP", "127.0.0.1", 5), Mock(vouches_for=lambda *_: False)
    found = [intake.service_of(invite, ["911"]), intake.describe(invite, flow, registrar)]
    found += [oddities_of(invite), text_of(invite), needs_early_offer(invite)]
    with contextlib.suppress(pidf.PidfError):
        found.append(intake.location_in(invite))
    assert to_json(found)
    assert bytes(Dialog.as_callee(invite, "t").request("BYE")).startswith(b"BYE ")
