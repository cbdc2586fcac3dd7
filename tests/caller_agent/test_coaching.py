from caller_agent import coaching
from control_protocol.messages import Reading


def refusal(reason, **details):
    fields = {"sign": "breathing", "unit": "/min", "method": "chest", "quality": 0}
    return Reading(**fields, value=None, reason=reason, details=details)


def test_a_still_chest_gets_one_unchanging_line_however_its_reason_is_worded():
    reasons = {10: "no breathing movement for 10 s: look at them", 11: "still for 11 s"}
    readings = [refusal(reason, pattern="none", pause_s=s) for s, reason in reasons.items()]
    lines = {coaching.line(reading, "breathing") for reading in readings}
    assert lines == {"Breathing: check the patient now. Is the phone on the chest?"}


def test_any_other_reason_is_shown_whole():
    line = coaching.line(refusal("the phone is moving: let go"), "breathing")
    assert line == "Breathing: the phone is moving: let go"
