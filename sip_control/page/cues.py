"""Advice on a measurement as one word, which the page puts in the caller's language."""

from sip_control.patient.vitals import WORKING
from vital_signs.reasons import Cause, cause_of

_CAUSES = {
    "check": (Cause.PULSE_LOST, Cause.PULSE_UNFOUND, Cause.GASPING, Cause.BREATHS_BRIEF),
    "watch": (Cause.CHEST_STILL,),
    "cover": (Cause.NO_FINGER, Cause.FINGER_TOO_BRIGHT, Cause.LENS_PARTLY_COVERED),
    "light": (Cause.SLOW_CAMERA, Cause.TOO_DARK),
    "lightly": (Cause.FINGER_UNCLEAR, Cause.FINGER_VIDEO_COMPRESSED, Cause.RAGGED_BEATS),
    "let_go": (Cause.PHONE_HANDLED, Cause.BREATHS_UNCLEAR),
    "move_left": (Cause.NO_HEART_SOUNDS,),
    "quiet": (Cause.NOISE,),
    "no_sound": (Cause.NO_SOUND,),
    "one_person": (Cause.SOUNDS_OUT_OF_STEP,),
    "cuff_off": (Cause.CUFF_ON_TOO_LONG,),
    "face": (Cause.NO_FACE, Cause.GATHERING_FACE, Cause.FACE_MOVING, Cause.FACE_UNCLEAR),
}


def cue_of(advice: str) -> str:
    """Where there is nothing for the caller to put right, it is to keep still."""
    if advice is WORKING:
        return "working"
    return next((cue for cue, causes in _CAUSES.items() if cause_of(advice) in causes), "still")
