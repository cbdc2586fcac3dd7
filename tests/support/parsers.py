"""Each parser that outsiders can feed, with seeds. It may raise only its own errors."""

import asyncio
import contextlib
import io
import json

from control_protocol import additional_data, api, cap, markup, media, messages, page, pidf
from control_protocol import recording as recordings
from ftp_relay import jpeg
from sip_control.calls import intake
from sip_stack import whip
from sip_stack.signalling import body, digest, framing, refer
from sip_stack.signalling import message as sip
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.transport import Flow
from sip_stack.streams import frames, ice, sdp, text
from sip_stack.streams.formats import VIDEO_CODECS, Format
from tests.control_protocol.test_additional_data import BLOCK
from tests.control_protocol.test_pidf import CIRCLE, arc_band, polygon
from tests.sip_stack.streams.test_media_parsing import OFFERS, negotiator
from tests.sip_stack.test_whip import WHIP_OFFER
from tests.support.browser import piece
from tests.support.inputs import signals
from vital_signs.packing import file as packed
from vital_signs.packing.coder import Damaged
from vital_signs.wearable import gatt, lines

#: By name: a function that says whether its input was taken, and seeds, the first of which is.
PARSERS = {}


def parser(*seeds, refuses=()):
    def register(function):
        def read(data):
            with contextlib.suppress(*refuses):
                function(data)
                return True
            return False

        PARSERS[function.__name__] = (read, seeds)

    return register


def _invite():
    parts = [body.Part(body.SDP, OFFERS[0]), body.Part(pidf.CONTENT_TYPE, CIRCLE, "a@b")]
    kind, content = body.compose(parts)
    headers = {
        "Via": "SIP/2.0/UDP [::1]:5060;rport;branch=z9hG4bKa",
        "From": '"A \\"B\\"" <sip:a@b>;tag=1',
        "To": "<urn:service:sos>",
        "Call-ID": "c",
        "CSeq": "1 INVITE",
        "Contact": "<sip:a@192.0.2.1:5062;transport=tcp>",
        "P-Asserted-Identity": "<tel:+19405550142>",
        "Record-Route": "<sip:p;lr>",
        "Geolocation": "<cid:a@b>",
        "Refer-To": "<sip:x@y?Replaces=z>",
        "Call-Info": "<urn:emergency:uid:callid:1:x>;purpose=emergency-CallId",
        "Authorization": 'Digest realm="r", nonce="1.a.b", response="c", qop=auth, nc=1',
        "Content-Type": kind,
    }
    return bytes(sip.make_request("INVITE", "urn:service:sos", headers.items(), content))


@parser(_invite(), refuses=(sip.Malformed, pidf.PidfError))
def sip_request(data):
    if hasattr(request := sip.parse(data), "method"):
        bytes(sip.make_response(request, 200))
        bytes(Dialog.as_callee(request, "t").request("BYE"))
        intake.service_of(request, ["911"])
        call = intake.describe(request, Flow("UDP", "127.0.0.1", 9), Registrar("r", None))
        api.Call.model_validate_json(call.model_dump_json())
        if credentials := (checker := digest.Authenticator("r")).credentials(request):
            checker.verify("INVITE", credentials, "secret")
        body.text_of(request), refer.target_of(request), refer.outcome_of(request)
        intake.location_in(request)


@parser(_invite() + framing.PING + _invite(), refuses=(framing.FramingError,))
def sip_stream(data):
    framer = framing.Framer()
    for start in range(0, len(data), 97):
        list(framer.feed(data[start : start + 97]))


@parser(*OFFERS, refuses=(sdp.SdpError,))
def offer(data):
    (callee := negotiator()).answer(data, audio_required=False)
    callee.offer(["video"])


@parser(WHIP_OFFER, *OFFERS, refuses=(sdp.SdpError,))
def whip_offer(data):
    async def answer():
        whip.WhipStream(data, ("127.0.0.1",) * 2, whip.DEFAULT_PORTS, print).close()

    asyncio.run(answer())


@parser(CIRCLE, arc_band(5, 9, 0, 90), polygon("0 0 0 1 1 1 0 0"), refuses=(pidf.PidfError,))
def location(data):
    str(found := pidf.read(data))
    type(found).model_validate_json(found.model_dump_json())


@parser(BLOCK, refuses=(markup.Unreadable,))
def additional(data):
    additional_data.read("X", data)


@parser(
    cap.write(
        cap.Alert("1", "sip:a@b", "2026-01-02T03:04:05-00:00", "Fall", parameters={"a": "b"})
    ),
    refuses=(markup.Unreadable,),
)
def alert(data):
    cap.read(data)


_CONTROL = [
    json.dumps(fields).encode()
    for fields in (
        {"type": "hello", "sharing": "video", "controls": ["zoom"], "values": {"zoom": 1.5}},
        {"type": "location", "location": {"lat": 1, "lon": 2, "civic": {"RD": "Elm"}}},
        {
            "type": "reading",
            "sign": "pulse",
            "value": 70,
            "unit": "/min",
            "quality": 1,
            "method": "a",
        },
    )
]


@parser(*_CONTROL, refuses=(messages.MessageError,))
def control(data):
    messages.decode(data).model_dump_json()


@parser(*_CONTROL, bytes(40), piece("a" * 22 + ".jpg", b"abc", 9), refuses=(messages.MessageError,))
def page_message(data):
    page.decode(data.decode(errors="replace") if data[:1] == b"{" else data)


@parser(b"\x78\0\2\x67\1|\x7c\x85a|\x7c\x45b", b"\x90\x80\x80\1\0abc", b"\4\0\x80\2abc")
def video_packets(data):
    for name in VIDEO_CODECS:
        with contextlib.suppress(frames.Incomplete):
            payloads = [payload for payload in data.split(b"|") if payload]
            payloads and frames.Assembler(Format(name, 90000, "")).assemble(0, payloads)


@parser(
    text.pack_redundant(98, [(300, b"he\x1b[1m\x08")], "llo\u2028".encode()), refuses=(ValueError,)
)
def real_time_text(data):
    line = text.Line()
    for block in text.unpack_redundant(data):
        line.type(block.decode(errors="replace"))


@parser(bytes.fromhex("0001000c2112a442") + bytes(12) + b"\0\6\0\5ab:cd\0\0\0")
def stun(data):
    if request := ice.binding_request(data):
        ice.Credentials().signed(request)
        ice.binding_response(request, ("127.0.0.1", 1))


@parser(recordings.HEADER + recordings.pack(1, media.Audio(8000, bytes(8))), refuses=(ValueError,))
def recording(data):
    with contextlib.suppress(ValueError):
        media.unpack(data)
    list(recordings.read(io.BytesIO(data)))


@parser(signals.jpeg(size=(16, 16)), refuses=(jpeg.NotJpeg,))
def picture(data):
    jpeg.dimensions(data)


def _packed():
    packed.pack(io.BytesIO(b"ecg,t\n1,36.5\n3,36.5\n-2,x\n"), file := io.BytesIO())
    return file.getvalue()


@parser(_packed(), refuses=(Damaged,))
def packed_signal(data):
    list(packed.read(io.BytesIO(data)))


@parser(b"ECG,temp,pressure\r\n512, 36.8,120\n", b"\x16\x48\0\4")
def wearable(data):
    lines.Lines().take(data)
    for number in gatt.CHARACTERISTICS:
        with contextlib.suppress(ValueError):
            gatt.read(number, data)
