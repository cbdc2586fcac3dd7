"""What the camera controls do on a phone that has none: plain SIP video stands in for them."""

import functools

from control_protocol.controls import Value
from control_protocol.messages import Outcome
from sip_control.devices.pictures import Pictures
from sip_control.media.video import Video
from sip_control.patient.vitals import Vitals
from sip_stack.signalling.invite_usage import Session
from sip_stack.signalling.message import explain
from sip_stack.streams.formats import VIDEO
from sip_stack.streams.media import MediaSession

_DECLINED = (488, 603, 606)


class Softphone:
    def __init__(
        self, session: Session, media: MediaSession, video: Video, pictures: Pictures
    ) -> None:
        self._session = session
        self._media = media
        self._video = video
        self._pictures = pictures

    async def camera(self, on: Value) -> Outcome:
        """We can only offer. Whether the camera comes on is for the phone and its owner to say."""
        session, media = self._session, self._media
        if bool(on) == (VIDEO in media.active):
            return Outcome(status="applied", value=on)
        media.set_direction(VIDEO, "recvonly" if on else "inactive")
        response = await session.reinvite(functools.partial(media.offer, [VIDEO]))
        if bool(on) == (VIDEO in media.active):
            return Outcome(status="applied", value=on)
        if response.status_code < 300 or response.status_code in _DECLINED:
            return Outcome(status="denied", reason="the phone or its owner declined video")
        return Outcome(status="failed", reason=f"the phone answered {explain(response)}")

    async def measure(self, vitals: Vitals, what: Value) -> Outcome:
        if what not in ("heart_sounds", "off"):
            if VIDEO not in self._media.active:
                reason = "this phone measures nothing; turn its camera on, and the server will"
                return Outcome(status="unsupported", reason=reason)
            self._video.ask_for_keyframe()
        return vitals.measure_here(str(what))

    async def snapshot(self, value: Value) -> Outcome:
        if (still := await self._video.stills.jpeg()) is None:
            if VIDEO in self._media.active:
                return Outcome(status="failed", reason="no video is arriving to take it from")
            reason = (
                "this phone takes no pictures; turn its camera on, then take one from the video"
            )
            return Outcome(status="unsupported", reason=reason)
        try:
            return Outcome(status="applied", value=await self._pictures.keep(still))
        except ValueError as error:
            return Outcome(status="failed", reason=str(error))
