"""The checks of an answering point. Each makes one call at most."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator
from functools import partial

from control_protocol import messages, pidf
from control_protocol.controls import Sharing
from control_protocol.location import Location
from firstminute.probe import camera
from firstminute.probe.checks import Check, Failed, Skipped, require
from firstminute.probe.dialler import USER_AGENT, Dialler
from firstminute.probe.leg import Leg
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import TEXT, Part, sdp_of
from sip_stack.signalling.registration import Registration
from sip_stack.streams import formats, sdp
from sip_stack.streams.codecs import CODECS
from sip_stack.streams.formats import AUDIO, VIDEO
from sip_stack.streams.keying import Protection
from sip_stack.streams.text import NEW_LINE
from sip_stack.streams.video import MEDIA_CONTROL, VideoStream

#: In the open ocean, so that nobody who sees it sends help there.
PLACE = Location(lat=-48.87667, lon=-123.39333, radius_m=25, method="Manual")
WORDS = "This is a test, not an emergency"
SESSION_S = 1800


async def options(dialler: Dialler) -> str:
    await dialler.connect()
    uri, dialler.awaiting = dialler.given, "response to OPTIONS"
    headers = [
        ("From", f"{dialler.identity};tag={sip.token()}"),
        ("To", f"<{uri}>"),
        ("Call-ID", sip.token()),
        ("CSeq", "1 OPTIONS"),
        USER_AGENT,
    ]
    sent = dialler.endpoint.transactions.start(
        sip.make_request("OPTIONS", uri, headers), dialler.flow
    )
    try:
        response = await asyncio.shield(sent.final)
    finally:
        sent.terminate()
    require(response.status_code < 300, f"OPTIONS got {sip.explain(response)}")
    allowed = ", ".join(sorted(sip.options(response, "Allow"))).upper()
    return f"allows {allowed}" if allowed else "answered"


async def register(dialler: Dialler) -> str:
    if (account := dialler.account) is None:
        raise Skipped("needs --user")
    await dialler.connect()
    dialler.awaiting = "response to REGISTER"
    registration = Registration(dialler.endpoint, dialler.flow, account.username, account.password)
    response = await registration.register()
    require(registration.registered, f"REGISTER got {sip.explain(response)}")
    await registration.remove()
    proofs = "".join(passage.text for passage in dialler.wire.passages if passage.sent)
    used = re.search(r'algorithm="?([\w-]+)', proofs)
    return f"registered with {used[1] if used else 'no password'}, and unregistered"


async def call(dialler: Dialler) -> str:
    try:
        leg = await dialler.call()
    except Failed as error:
        if dialler.uri == dialler.given or dialler.refused_with not in (404, 416, 484):
            raise
        raise Failed(f"{error}: it has no test service; --live calls the URI itself") from error
    require(leg.answer, "the 200 has no SDP answer")
    await leg.hang_up()
    return "answered, and hung up"


async def late_offer(dialler: Dialler) -> str:
    leg = await dialler.call(list(CODECS), offers=False)
    require(sdp_of(dialler.acceptance), "the 200 has no SDP offer")
    return f"it made the offer, and sent {await leg.hear()}"


async def prack(dialler: Dialler) -> str:
    leg = await dialler.call(headers=[("Require", "100rel")])
    seen = dialler.wire
    early = [p for p in seen.passages if not p.sent and re.match(r"1(?!00)", p.summary)]
    if not early:
        return "answered with no provisional response"
    require(re.search(r"(?im)^rseq *:", early[0].text), f"{early[0].summary} has no RSeq")

    def reply() -> str | None:
        return next((p.summary for p in seen.passages if not p.sent and p.method == "PRACK"), None)

    status = await leg.until("response to PRACK", reply)
    require(status.startswith("2"), f"PRACK got {status}")
    return "its reliable response took our PRACK"


async def session_timer(dialler: Dialler) -> str:
    await dialler.call(headers=[("Session-Expires", str(SESSION_S))])
    granted = sip.header(dialler.acceptance, "Session-Expires") or sip.header(
        dialler.acceptance, "x"
    )
    require(granted, "the 200 has no Session-Expires")
    require(0 < (sip.number(granted) or 0) <= SESSION_S, f"it raised the interval to {granted}")
    require("refresher" in granted.lower(), "Session-Expires names no refresher")
    return f"Session-Expires: {granted}"


async def update(dialler: Dialler) -> str:
    await (await dialler.call()).ask("UPDATE")
    return "accepted"


async def hold(dialler: Dialler) -> str:
    leg = await dialler.call()
    for direction, allowed in (("sendonly", ("recvonly", "inactive")), ("sendrecv", ("sendrecv",))):
        leg.media.set_direction(AUDIO, direction)
        dialler.awaiting = "response to re-INVITE"
        response = await leg.session.reinvite()
        require(response.status_code < 300, f"re-INVITE got {sip.explain(response)}")
        stated = re.findall(rb"(?m)^a=(sendrecv|sendonly|recvonly|inactive)", leg.answer)
        answered = stated[-1].decode() if stated else "sendrecv"
        require(answered in allowed, f"it answered {direction} with {answered}")
    await leg.hear()
    return "held and resumed, and sound came again"


async def unknown_media(dialler: Dialler) -> str:
    leg = await dialler.call(more_sdp=b"m=application 9 UDP/BFCP *\r\n")
    try:
        lines = sdp.parse(leg.answer).media
    except sdp.SdpError as error:
        raise Failed(str(error)) from error
    kinds = [line.media for line in lines]
    require(kinds == [AUDIO, "application"], f"its answer has {kinds} for audio and application")
    await leg.hear()
    return "every m= line is mirrored"


async def unknown_body(dialler: Dialler) -> str:
    leg = await dialler.call(parts=[Part("application/x-probe", WORDS.encode())])
    await leg.hear()
    return "answered, with sound"


async def audio(codec: str, dialler: Dialler) -> str:
    return await _sound(await dialler.call([codec]))


async def encrypted(protection: Protection, dialler: Dialler) -> str:
    leg = await dialler.call(protection=protection)
    require(AUDIO in leg.media.active, "its answer has no key that fits our offer")
    await leg.until("keys", lambda: leg.media.audio.encryption or leg.problems)
    require(not leg.problems, "".join(leg.problems[:1]))
    return f"{leg.media.audio.encryption}; {await _sound(leg)}"


async def dtmf(dialler: Dialler) -> str:
    leg = await dialler.call()
    require(await leg.media.audio.send_digit("5"), "its answer has no telephone-event")
    return "it heard our 5" if await leg.perhaps(lambda: leg.told("Key: 5")) else "negotiated"


async def video(codec: str, dialler: Dialler) -> str:
    leg = await dialler.call(adding=[VIDEO], video_codec=codec)
    async with _filming(leg) as stream:
        await leg.until("sign that video arrives", lambda: leg.told("Video") or stream.peer_report)
    return leg.told("Video") or "its RTCP reports our packets"


async def keyframe(dialler: Dialler) -> str:
    leg = await dialler.call(adding=[VIDEO], video_codec="H264")
    async with _filming(leg, skipped=1) as stream:
        asked: list[str] = []
        stream.on_keyframe_wanted = lambda: asked.append("RTCP")

        def request() -> str | None:
            by_info = any(sip.content_type(info) == MEDIA_CONTROL for info in leg.requests)
            return next(iter(asked), "SIP INFO" if by_info else None)

        return f"it asked by {await leg.until('request for a keyframe', request)}"


async def location(dialler: Dialler) -> str:
    part = Part(
        pidf.CONTENT_TYPE, pidf.write(PLACE, "pres:probe@probe.invalid"), "here@probe.invalid"
    )
    leg = await dialler.call(parts=[part], headers=[("Geolocation", f"<cid:{part.content_id}>")])
    refusal = sip.header(dialler.acceptance, "Geolocation-Error")
    require(not refusal, f"Geolocation-Error: {refusal}")
    if (told := await leg.perhaps(lambda: leg.told("48.87") or leg.told("Location:"))) is None:
        raise Skipped("answered, but it does not report back what it read")
    require("48.87" in told and "123.39" in told, f"we sent {PLACE}; it says {told}")
    return told


async def text_message(dialler: Dialler) -> str:
    leg = await dialler.call()
    await leg.ask("MESSAGE", TEXT, WORDS.encode())
    return "echoed" if await leg.perhaps(lambda: leg.told(WORDS)) else "accepted"


async def text_real_time(dialler: Dialler) -> str:
    leg = await dialler.call(adding=[formats.TEXT])
    if (stream := leg.media.text) is None or stream.agreement is None:
        raise Failed("it declined m=text")
    stream.send(WORDS + NEW_LINE)
    redundant = any(entry.name == formats.RED for entry in stream.agreement.outgoing.values())
    fate = "echoed" if await leg.perhaps(lambda: WORDS in leg.typed) else "negotiated"
    return f"{fate}, {'with' if redundant else 'without'} redundancy"


async def control(dialler: Dialler) -> str:
    leg = await dialler.call()
    hello = messages.Hello(controls=["locate"], sharing=Sharing.AUDIO, simulated=True)
    await leg.ask("MESSAGE", messages.CONTENT_TYPE, messages.encode(hello))

    def reply() -> bytes | None:
        ours = (r.body for r in leg.requests if sip.content_type(r) == messages.CONTENT_TYPE)
        return next(ours, None)

    try:
        message = messages.decode(await leg.until("control message after our hello", reply))
    except messages.MessageError as error:
        raise Failed(f"its control message is not valid: {error}") from error
    if isinstance(message, messages.Command):
        result = messages.Result(id=message.id, status="unsupported", reason="this is a probe")
        await leg.ask("MESSAGE", messages.CONTENT_TYPE, messages.encode(result))
    return f"it replied to our hello with a {message.type}"


async def _sound(leg: Leg) -> str:
    codec = await leg.hear()
    return f"{codec} comes" + (
        ", with our tone echoed" if await leg.perhaps(leg.hears_its_tone) else ""
    )


@contextlib.asynccontextmanager
async def _filming(leg: Leg, skipped: int = 0) -> AsyncIterator[VideoStream]:
    if (stream := leg.media.video) is None or VIDEO not in leg.media.active:
        raise Failed("it declined m=video")
    filming = asyncio.create_task(camera.film(stream, skipped))
    try:
        yield stream
    finally:
        filming.cancel()


CHECKS: list[Check[Dialler]] = [
    Check("options", "OPTIONS is answered", options, needs=()),
    Check("register", "the account of --user registers", register, needs=()),
    Check("call", "an INVITE is answered, and a BYE accepted", call, needs=()),
    Check("late-offer", "an INVITE without SDP gets an offer, then sound", late_offer),
    Check("prack", "Require: 100rel is honoured", prack),
    Check("session-timer", "Session-Expires is granted, with a refresher", session_timer),
    Check("update", "UPDATE is accepted", update),
    Check("hold", "sendonly is mirrored, and sound resumes after it", hold),
    Check("unknown-media", "an unknown m= line is mirrored, and costs no sound", unknown_media),
    Check("unknown-body", "an unknown body part costs no sound", unknown_body),
    *(Check(f"audio-{c.lower()}", f"it sends {c}", partial(audio, c)) for c in CODECS),
    Check("dtmf", "telephone-event is negotiated", dtmf),
    Check("srtp-sdes", "it sends SRTP, keyed in the SDP", partial(encrypted, Protection.SDES)),
    Check("srtp-dtls", "it sends SRTP, keyed by DTLS", partial(encrypted, Protection.DTLS)),
    Check("video-h264", "it takes H.264, and shows that it arrives", partial(video, "H264")),
    Check("video-vp8", "it takes VP8, and shows that it arrives", partial(video, "VP8")),
    Check("video-keyframe", "it asks for a missing keyframe", keyframe, ("call", "video-h264")),
    Check("location", "it reports our PIDF-LO back (RFC 6881 §15)", location),
    Check("text-message", "a text/plain MESSAGE in the call is accepted", text_message),
    Check("text-real-time", "m=text is negotiated", text_real_time),
    Check("control", "a hello gets a session or a command in reply", control),
]
