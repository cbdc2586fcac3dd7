"""Compressions move the blood and the chest, and every sensor takes that for a sign of life."""

from datetime import timedelta

from control_protocol.api import Call, Vital

_WITHHELD = "withheld during CPR, as compressions would be read as the patient's own"
_UNAFFECTED = ("compressions", "temperature")
_AFTERWARDS = timedelta(seconds=10)  # A reading looks back about this far.


def unless_cpr_explains(vital: Vital, call: Call) -> Vital:
    """The reading as it came; or, if it was taken during CPR, with no number and no waveform."""
    arrest = call.arrest
    if arrest is None or vital.sign in _UNAFFECTED or vital.at < arrest.recognised_at:
        return vital
    # Once the coaching has stopped, a warning, which has no number, must get through at once.
    if arrest.stopped_at and (vital.value is None or vital.at > arrest.stopped_at + _AFTERWARDS):
        return vital
    origin = {k: v for k, v in vital.details.items() if k in ("device", "experimental")}
    what = vital.model_dump(include={"at", "sign", "unit", "method"})
    return Vital(**what, reason=_WITHHELD, details=origin | {"during_cpr": True})
