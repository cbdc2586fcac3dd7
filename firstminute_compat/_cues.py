"""The page's cues, looked up by a reason's wording."""

from sip_control.patient import analysis
from sip_control.patient.vitals import WORKING
from vital_signs.breathing import chest, pulse_breathing
from vital_signs.face import blinks, skin
from vital_signs.heart import heart_sounds
from vital_signs.ppg import fingertip
from vital_signs.ppg.finger import Contact
from vital_signs.pressure import estimator

REASONS = {
    "working": (WORKING,),
    "check": (fingertip.LOST, fingertip.UNFOUND, chest.GASPING, chest.BRIEF),
    "cover": (fingertip.NO_FINGER, fingertip.TOO_BRIGHT, fingertip.UNCLEAR[Contact.UNSURE]),
    "light": (fingertip.TOO_SLOW, fingertip.UNCLEAR[Contact.DARK], skin.TOO_DARK),
    "lightly": (fingertip.UNCLEAR[Contact.COVERED], fingertip.COMPRESSED, estimator.NO_CLEAN_BEATS),
    "let_go": (chest.HANDLED, chest.UNCLEAR),
    "move_left": (heart_sounds.FAINT, estimator.NO_SOUNDS),
    "quiet": (heart_sounds.NOISY,),
    "no_sound": (heart_sounds.NO_SOUND,),
    "one_person": (estimator.OUT_OF_STEP,),
    "cuff_off": (estimator.CUFF_TOO_LONG,),
    "still": (pulse_breathing.UNCLEAR,),
    "face": (blinks.NO_FACE, skin.SETTLING, skin.MOVING, skin.UNCLEAR),
}
_CUES = {reason: cue for cue, reasons in REASONS.items() for reason in reasons}
_CUES[analysis.NO_FINGER_SAMPLES] = "cover"


def cue_for(reason: str) -> str:
    """Where there is nothing for the caller to put right, it is to keep still."""
    is_pause = reason.startswith(chest.STILL.partition("{")[0])
    return "watch" if is_pause else _CUES.get(reason, "still")
