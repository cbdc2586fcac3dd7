"""Advice on the video of the calls that are being watched, and putting a poor picture right."""

import asyncio
import logging
import math
import time
import weakref

from control_protocol import api
from control_protocol.controls import CONTROLS, Range, Value
from control_protocol.messages import Outcome
from sip_control.calls.call import LiveCall
from sip_control.centre.switchboard import Switchboard
from vital_signs.image import scene
from vital_signs.image.scene import Fault, Scene

logger = logging.getLogger(__name__)

SIDE = 640
EVERY_S = 1.0
REST = 9  # Times as long as a look took, so that however many calls there are, it takes a tenth.
MAX_STEPS, SETTLE_S = 5, 0.7
WANTED_LEVEL, GAMMA = 110, 2.2

ADVICE: dict[Fault | None, str] = {
    "dark": "Too dark: turn on the torch",
    "bright": "Too bright: turn off the torch, or lower the exposure",
    "shaking": "Shaking: ask the caller to hold the phone still",
    "blocky": "Blocky: the signal is poor; take a picture instead",
    "blurred": "Out of focus: focus, zoom out, or ask the caller to wipe the lens",
    None: "The picture is usable",
}


async def watch(board: Switchboard) -> None:
    """A fault is told once two looks in a row have found it."""
    seen: weakref.WeakKeyDictionary[LiveCall, tuple[Fault | None, Fault | None]]
    seen = weakref.WeakKeyDictionary()
    while board.config.picture_advice:
        await asyncio.sleep(EVERY_S)
        for call in [call for call in board.live.values() if len(call.video.viewers)]:
            began_s = time.monotonic()
            try:
                found = None if _has_a_finger_on_it(call) else await _look(call)
            except Exception:
                logger.exception("a call's video could not be judged")
                continue
            fault, (last, told) = found and found.fault, seen.get(call, (None, None))
            if fault == last != told and call.state is not api.State.ENDED:
                told, figures = fault, found._asdict() if found else {}
                text = ADVICE[fault] if found else "The picture is no longer being judged"
                call.record.log("scene", text, fault=fault, **figures)
            seen[call] = (fault, told)
            await asyncio.sleep(REST * min(0.1, time.monotonic() - began_s))


async def improve(call: LiveCall, by: str) -> Outcome:
    """Steer the torch, the exposure and the focus until the picture is usable, or nothing helps."""
    phone, tried = call.phones.steered, set[tuple[str, Value]]()
    if _has_a_finger_on_it(call):
        return Outcome(status="failed", reason="the camera is measuring a fingertip")
    for _ in range(MAX_STEPS + 1):
        if (found := await _look(call)) is None or call.phones.steered is not phone:
            return Outcome(status="failed", reason="there is no live video to judge")
        if found.fault is None:
            return Outcome(status="applied", value="usable")
        if phone.device is None:
            return Outcome(status="unsupported", reason="this phone has no controls")
        step = next((s for s in _remedies(found, phone.device) if s not in tried), None)
        if step is None or len(tried) == MAX_STEPS:
            break
        tried.add(step)
        if (outcome := await call.control(*step, by)).status in ("denied", "timeout"):
            return outcome
        await asyncio.sleep(SETTLE_S)
    return Outcome(status="failed", reason=f"the picture is still {found and found.fault}")


def _remedies(found: Scene, device: api.Device) -> list[tuple[str, Value]]:
    """More light comes before more gain, which adds only noise."""
    takes, now = CONTROLS["exposure"].takes, device.values.get("exposure", 0)
    assert isinstance(takes, Range)
    assert isinstance(now, int | float)
    stops = GAMMA * math.log2(WANTED_LEVEL / max(1, found.brightness))
    exposure = min(takes.high, max(takes.low, round(2 * (now + max(-2, min(2, stops)))) / 2))
    wanted: dict[Fault | None, list[tuple[str, Value]]] = {
        "dark": [("torch", True), ("exposure", exposure)],
        "bright": [("torch", False), ("exposure", exposure)],
        "blurred": [("focus", None), ("zoom", 1)],
    }
    steps = (step for step in wanted.get(found.fault, []) if step[0] in device.controls)
    return [
        (name, value) for name, value in steps if value is None or device.values.get(name) != value
    ]


def _has_a_finger_on_it(call: LiveCall) -> bool:
    phone = call.phones.steered
    is_felt = phone.vitals.what == "breathing" and phone.device is not None and phone.device.motion
    return phone.vitals.what in ("pulse", "breathing", "pressure") and not is_felt


async def _look(call: LiveCall) -> Scene | None:
    greys = await call.video.stills.greys(SIDE)
    return await asyncio.to_thread(scene.judge, *reversed(greys)) if greys else None
