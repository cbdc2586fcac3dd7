import copy
import json

import numpy as np

from control_protocol import messages
from sip_control.page.cues import cue_of
from sip_control.patient.reports import as_message
from sip_control.patient.vitals import WORKING
from vital_signs.breathing import chest
from vital_signs.meter import Meter, Report
from vital_signs.ppg.finger import Colour
from vital_signs.reasons import Cause, Reason


def test_a_cue_follows_the_cause_whatever_the_wording():
    assert cue_of(Reason(Cause.GASPING, "any words at all")) == "check"
    assert cue_of(chest.STILL.format(12)) == cue_of(copy.deepcopy(chest.STILL)) == "watch"
    assert cue_of(WORKING) == "working"
    assert cue_of("advice that has no cause") == "still"


def test_the_cause_reaches_the_page_and_only_the_wording_goes_on_the_wire():
    meter = Meter("pulse")
    for time_s in np.arange(0, 2, 1 / 30):
        meter.finger.add(time_s, Colour((90, 120, 140), detail=0.5))
    (report,) = meter.read(2)
    assert cue_of((message := as_message(report)).reason) == "cover"
    assert messages.encode(message) == messages.encode(messages.Reading(**report.fields()))
    still = as_message(Report(chest.BREATHING.refused(chest.STILL.format(12))))
    assert json.loads(messages.encode(still))["reason"].startswith("no breathing movement for 12 s")
