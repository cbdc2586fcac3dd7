"""What goes into an export, and whether the store still holds it as it was recorded."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from control_protocol import api, chain
from control_protocol.centre import Access


@dataclass
class Contents:
    call: api.Call
    events: list[api.Event]
    vitals: list[api.Vital]
    pictures: list[api.Picture]
    sip_messages: list[api.SipMessage] = field(default_factory=list)
    strips: list[api.Strip] = field(default_factory=list)
    accesses: list[Access] = field(default_factory=list)
    jpegs: dict[str, Path] = field(default_factory=dict)
    recording: Path | None = None
    #: Signed along with the rest, so that a signature never vouches for a damaged record.
    problems: list[str] = field(default_factory=list)

    def of_kind(self, *kinds: str) -> list[api.Event]:
        return [event for event in self.events if event.kind in kinds]

    def check(self) -> None:
        if (place := chain.first_break(self.call.id, self.events)) is not None:
            self.problems.append(f"the stored timeline was changed, at its event {place}")
        is_chained = not self.events or self.events[0].hash is not None
        if is_chained and self.call.state is api.State.ENDED and not self.of_kind("ended"):
            self.problems.append("the stored timeline lacks its end")
        for image in self.of_kind("image"):
            name = image.data.get("name", "")
            if _sha256(self.jpegs.get(name)) != image.data.get("sha256"):
                self.problems.append(f"the stored picture {name} is not the one that was received")
        due = next((event.data.get("recording_sha256") for event in self.of_kind("ended")), None)
        if due and not self.of_kind("retention") and _sha256(self.recording) != due:
            self.problems.append("the stored sound and video are not all that was recorded")


def _sha256(path: Path | None) -> str | None:
    if path is None or not path.exists():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
