"""The phone at the far end of a call's SIP leg, and what acts for it if it has no controls."""

from control_protocol import messages
from control_protocol.controls import Value
from sip_control.calls.emergency_data import EmergencyData
from sip_control.calls.leg import Leg
from sip_control.calls.services import Services
from sip_control.devices.device_link import DeviceLink, StandIn
from sip_control.devices.pictures import Pictures
from sip_control.devices.stand_ins import Softphone
from sip_control.media.video import Video
from sip_control.records.record import Record


def own_phone(
    record: Record,
    services: Services,
    leg: Leg,
    video: Video,
    pictures: Pictures,
    data: EmergencyData,
) -> DeviceLink:
    def make_session() -> messages.Session:
        our_host = video.hosts[1]
        url = f"{services.url_for(our_host)}/whip/{record.call.id}"
        whip = messages.WhipAccess(url=url, token=video.token)
        return messages.Session(whip=whip, relay=pictures.access(our_host), previews=True)

    def softphone() -> Softphone:
        """Commands come only after the answer, by when the session and its media are settled."""
        return Softphone(leg.session, leg.open_voice.session, video, pictures)

    async def measure(what: Value) -> messages.Outcome:
        return await softphone().measure(link.vitals, what)

    stand_ins: dict[str, StandIn] = {
        "camera": lambda on: softphone().camera(on),
        "snapshot": lambda value: softphone().snapshot(value),
        "locate": data.locate,
        "measure": measure,
    }
    link = DeviceLink(
        record,
        services.tasks,
        video,
        pictures,
        leg.send_control,
        make_session,
        services.config.command_timeout_s,
        stand_ins,
        leg.advise,
    )
    return link
