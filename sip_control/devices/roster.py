"""The phones on one call, and which of them is watched, steered and measuring."""

from collections.abc import Callable

from control_protocol import api, geometry
from control_protocol.controls import Sharing, Value
from control_protocol.location import Location
from control_protocol.messages import Coaching, Outcome
from sip_control.devices.handset import Handset, relocate
from sip_control.media.video import Video
from sip_control.patient.compressions import Movement
from sip_control.patient.pairing import Pairing
from sip_control.patient.vitals import Pair
from sip_control.records.errors import NotNow
from sip_control.records.record import Record
from sip_control.runtime.tasks import Tasks

VAGUE_M = 100  # A browser without GPS may guess from its network, and be a town away.


class Phones:
    def __init__(self, record: Record, tasks: Tasks, own: Handset, video: Video) -> None:
        self.own = self.steered = own
        self.all = {own.id: own}
        #: Told as the call ends.
        self.on_close: list[Callable[[], object]] = []
        self._record, self._tasks, self._video = record, tasks, video
        self._offers: dict[str, float] = {}
        self._places: dict[str, Location] = {}
        self._cpr: tuple[Coaching, Movement | None] | None = None
        own.report_to(self._publish)

    @property
    def pairing(self) -> Pair | None:
        return next((p.vitals.pairing for p in self.all.values() if p.vitals.pairing), None)

    @property
    def at_patient(self) -> Handset:
        """The phone that measures. It goes on doing so while another is steered."""
        if pairing := self.pairing:
            paired = [phone for phone in self.all.values() if phone.vitals.pairing is pairing]
            return min(paired, key=lambda phone: phone.vitals is not pairing.first)
        return next((p for p in self.all.values() if p.vitals.what != "off"), self.steered)

    def add(self, phone: Handset, instead_of_own: bool = False) -> None:
        self.all[phone.id] = phone
        phone.report_to(lambda: self._follow(phone))
        self._pass_cpr_to(phone)
        if instead_of_own:
            del self.all[self.own.id]
            self.own = phone
            self._turn_to(phone)
        self._publish()

    def remove(self, phone: Handset) -> None:
        del self.all[phone.id]
        if phone is self.steered:
            self._turn_to(max(self.all.values(), key=self._offer))
        self._publish()

    def steer(self, phone_id: str, by: str) -> None:
        if (phone := self._named(phone_id)) is not self.steered:
            self._record.log("steer", f"{by} turned to {phone.label}", by=by, phone=phone.id)
            self._turn_to(phone)
            self._publish()

    async def control(self, name: str, value: Value, by: str) -> Outcome:
        """One phone measures at a time, or two pulses would be shown as one."""
        if name != "measure":
            return await self.steered.control(name, value, by)
        measuring = self.at_patient
        if measuring is not self.steered and value != "off" and self.pairing is None:
            stopped = await measuring.control(name, "off", by)
            if stopped.status != "applied":
                return Outcome(status="failed", reason=f"{measuring.label} is still measuring")
            measuring = self.steered
        return await measuring.control(name, value, by)

    def show_cpr(self, coaching: Coaching, movement: Movement | None) -> None:
        """To every phone, and to any that joins later. `movement` gets what they see and feel."""
        self._cpr = (coaching, movement)
        for phone in self.all.values():
            self._pass_cpr_to(phone)

    def pair(self, phone_id: str, by: str) -> None:
        first, second = self.at_patient, self._named(phone_id)
        if self.pairing is not None:
            raise NotNow("this call already has a second phone; let it go first")
        if first is second:
            raise NotNow(f"{second.label} is the first phone; choose another, or steer another")
        if lacking := next((phone for phone in (first, second) if phone.device is None), None):
            raise NotNow(f"{lacking.label} has no controls, so it cannot share a clock")
        Pairing(first.vitals, second.vitals, by, self._tasks)

    def unpair(self) -> None:
        if pairing := self.pairing:
            pairing.end()

    def place(self, phone: Handset, location: Location) -> None:
        """A bystander may be elsewhere, so only one browser at a time places the call."""
        earlier, self._places[phone.id] = self._places.get(phone.id), location
        known = self._record.call.location
        pages = (other for other in self.all.values() if other.is_page and other.connected)
        chosen = self.steered if self.steered.is_page else next(pages, None)
        limit_m = max(VAGUE_M, known.radius_m or 0) if known else None
        if phone is chosen and (limit_m is None or (location.radius_m or 0) <= limit_m):
            civic = known.civic if known and _may_be_one_place(known, location) else None
            relocate(self._record, location.model_copy(update={"civic": civic}))
        elif earlier is None or not _may_be_one_place(earlier, location):
            self._record.log("data", f"{phone.label} is at {location}", phone=phone.id)

    def close(self) -> None:
        while self.on_close:
            self.on_close.pop(0)()
        for phone in self.all.values():
            phone.close()

    def _pass_cpr_to(self, phone: Handset) -> None:
        if self._cpr is not None:
            phone.show_cpr(*self._cpr)

    def _named(self, phone_id: str) -> Handset:
        if phone_id not in self.all:
            raise NotNow(f"there is no such phone on this call; it has {', '.join(self.all)}")
        return self.all[phone_id]

    def _offer(self, phone: Handset) -> float:
        """How much of the scene it can show."""
        if not phone.connected or (phone.device and phone.device.paused):
            return -2
        if phone.device is None:
            return 1.5 if not phone.is_page and "video" in self._record.call.streams else -1
        shown = Sharing.PICTURES if phone.device.no_video else phone.device.sharing
        return list(Sharing).index(shown)

    def _follow(self, phone: Handset) -> None:
        """A phone is turned to when it starts to share more than the steered one does."""
        offer = self._offer(phone)
        if offer > max(self._offers.get(phone.id, -1), self._offer(self.steered)):
            self._turn_to(phone)
        self._offers[phone.id] = max(offer, self._offers.get(phone.id, -1))
        self._publish()

    def _turn_to(self, phone: Handset) -> None:
        self.steered = phone
        self._video.watch(phone.video)
        if place := self._places.get(phone.id):
            self.place(phone, place)

    def _publish(self) -> None:
        pairing, measuring, call = self.pairing, self.at_patient, self._record.call
        phones = [
            api.Phone(
                id=phone.id,
                label=phone.label,
                device=phone.device,
                connected=phone.connected,
                helping=pairing is not None and pairing.second is phone.vitals,
            )
            for phone in self.all.values()
        ]
        says_so = measuring is self.steered and measuring.device is not None
        says_so = says_so and not measuring.vitals.is_here
        fields = {
            "device": self.steered.device,
            "steered": self.steered.id,
            "phones": phones if any(phone.is_page for phone in self.all.values()) else [],
            "measuring": "off" if says_so else measuring.vitals.what,
        }
        if any(getattr(call, name) != value for name, value in fields.items()):
            self._record.change(**fields)


def _may_be_one_place(a: Location, b: Location) -> bool:
    if a.lat is None or a.lon is None or b.lat is None or b.lon is None:
        return True
    apart_m = geometry.distance_m((a.lat, a.lon), (b.lat, b.lon))
    return apart_m <= (a.radius_m or 0) + (b.radius_m or 0)
