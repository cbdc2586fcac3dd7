"""What the caller and the call-taker are told about the phone's network."""

from dataclasses import dataclass

from caller_agent.telephony.way import Way


@dataclass(frozen=True)
class Notice:
    to_caller: str
    to_desk: str | None = None


MOVING = Notice("Your network is changing")
MOVED = Notice("Your network has changed; the call goes on", "changed network; the call goes on")
NO_CONTACT = Notice("No contact with the emergency service. Do not hang up: still trying")
CONTACT = Notice("Back in contact")
NO_SOUND = Notice(
    "No sound is getting through, so you may not be heard. This network may be blocking it",
    "no sound reaches the caller, whose network may be blocking it both ways",
)
SOUND = Notice("Sound is getting through again", "sound reaches the caller again")


def about(way: Way) -> Notice | None:
    if way.obstacle is None:
        return None
    fact = f"no answer to {way.obstacle}, so the call goes over {way.flow.protocol}"
    fact += " in small packets" * way.is_narrow
    fact += ". Sound needs UDP, and may not pass" * (way.obstacle == "UDP")
    return Notice(f"This network gives {fact}", f"its network gives {fact}")


def without_sound(has_pictures: bool, has_keys: bool) -> Notice:
    """`NO_SOUND`, with what is left."""
    left = "Text and pictures still work" if has_pictures else "Text still works"
    keys = ": press m to write" + ", or t to send a picture" * has_pictures
    return Notice(f"{NO_SOUND.to_caller}. {left}{keys * has_keys}", f"{NO_SOUND.to_desk}. {left}")
