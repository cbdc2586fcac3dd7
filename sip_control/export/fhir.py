"""A call's vital signs as a FHIR R4 bundle, coded with LOINC and UCUM.

Estimates of pressure have codes of our own, so that no program takes one for a cuff's reading.
"""

import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

from control_protocol import patient, ranges
from control_protocol.api import Call, Vital

_Json = dict[str, Any]
_Code = tuple[str, str, str]  # Its system, the code, and its wording.

_LOINC, _UCUM = "http://loinc.org", "http://unitsofmeasure.org"
_TERMS = "http://terminology.hl7.org/CodeSystem"
_OURS = "urn:firstminute:fhir"
_CATEGORIES = f"{_TERMS}/observation-category"


class _Sign(NamedTuple):
    code: _Code
    unit: str  # Which a reading must have.
    ucum: str
    category: _Code = (_CATEGORIES, "vital-signs", "Vital Signs")


_HEART_RATE = _Sign((_LOINC, "8867-4", "Heart rate"), "/min", "/min")
_SIGNS = {
    "pulse": _HEART_RATE,
    "heart_sounds": _HEART_RATE,
    "heart_rate": _HEART_RATE,
    "breathing": _Sign((_LOINC, "9279-1", "Respiratory rate"), "/min", "/min"),
    "temperature": _Sign((_LOINC, "8310-5", "Body temperature"), "°C", "Cel"),
    "spo2": _Sign((_LOINC, "2708-6", "Oxygen saturation in Arterial blood"), "%", "%"),
    "cuff_pressure": _Sign(
        (_LOINC, "85354-9", "Blood pressure panel with all children optional"), "mmHg", "mm[Hg]"
    ),
    # These two stay out of the vital-signs category, which programs chart without asking further.
    "pressure": _Sign(
        (_OURS, "pressure-estimate", "Estimate of blood pressure, by phone"),
        "mmHg",
        "mm[Hg]",
        (_CATEGORIES, "exam", "Exam"),
    ),
    "compressions": _Sign(
        (_OURS, "compression-rate", "Rate of chest compressions in CPR"),
        "/min",
        "/min",
        (_CATEGORIES, "procedure", "Procedure"),
    ),
}
#: The codes of the systolic and the diastolic.
_PARTS = {
    "cuff_pressure": (
        (_LOINC, "8480-6", "Systolic blood pressure"),
        (_LOINC, "8462-4", "Diastolic blood pressure"),
    ),
    "pressure": (
        (_OURS, "systolic-estimate", "Estimate of systolic pressure"),
        (_OURS, "diastolic-estimate", "Estimate of diastolic pressure"),
    ),
}
_CALIBRATED = (_OURS, "calibrated-estimate", "Estimate, calibrated by one cuff reading")
_UNCALIBRATED = (_OURS, "uncalibrated-estimate", "Estimate, not calibrated")
_ABNORMAL = (f"{_TERMS}/v3-ObservationInterpretation", "A", "Abnormal")
_PATTERNS = {
    "gasping": "Gasping",
    "brief": "Short breaths, which may be gasps",
    "none": "No breathing movement seen",
    "lost": "Signal lost after a good reading",
    "unfound": "Signal never found",
}


def bundle(call: Call, vitals: list[Vital]) -> _Json:
    """The patient has no name in it: the caller is often someone else."""

    def entry(name: str, resource: _Json) -> _Json:
        identity = uuid.uuid5(uuid.NAMESPACE_URL, f"firstminute:{call.id}:{name}")
        if call.device is not None and call.device.simulated:
            label = {"system": f"{_TERMS}/v3-ActReason", "code": "HTEST"}
            resource["meta"] = {"security": [label | {"display": "test health data"}]}
        return {"fullUrl": identity.urn, "resource": resource | {"id": str(identity)}}

    subject = entry("patient", {"resourceType": "Patient"})
    about = {"subject": {"reference": subject["fullUrl"]}}
    period = {"start": call.started_at} | ({"end": call.ended_at} if call.ended_at else {})
    visit = {
        "resourceType": "Encounter",
        "identifier": [{"value": call.id}],
        "status": "finished" if call.ended_at else "in-progress",
        "class": {"system": f"{_TERMS}/v3-ActCode", "code": "VR", "display": "virtual"},
        "period": period,
    }
    encounter = entry("encounter", visit | about)
    about["encounter"] = {"reference": encounter["fullUrl"]}
    vitals = [patient.as_it_holds_for(call.patient, vital) for vital in vitals]
    observations = [
        entry(f"reading {number}", _observation(vital) | about) for number, vital in _news(vitals)
    ]
    return {
        "resourceType": "Bundle",
        "type": "collection",
        "entry": [subject, encounter, *observations],
    }


def _news(vitals: list[Vital]) -> Iterator[tuple[int, Vital]]:
    """Every number; and of each run of readings with no number and one pattern, the first."""
    last: dict[str, object] = {}
    for number, vital in enumerate(vitals):
        if (
            vital.sign in _SIGNS
            and vital.unit == _SIGNS[vital.sign].unit
            and ranges.is_shown(vital)
        ):
            state = (vital.value is None, vital.details.get("pattern"))
            if vital.value is not None or last.get(vital.sign) != state:
                yield number, vital
            last[vital.sign] = state


def _observation(vital: Vital) -> _Json:
    sign = _SIGNS[vital.sign]
    said = f"{patient.in_words(vital)}; quality {vital.quality:.0%}"
    said += "; not from a medical device" * (not ranges.is_worn(vital))
    observation = {
        "resourceType": "Observation",
        "status": "preliminary",
        "category": [_concept(*sign.category)],
        "code": _concept(*sign.code),
        "effectiveDateTime": vital.at,
        "method": _method(vital),
        "note": [{"text": _string(said)}],
    }
    if findings := list(_findings(vital)):
        observation["interpretation"] = findings
    if vital.sign not in _PARTS or vital.value is None:
        return observation | _result(sign, vital.value, vital.reason or "")
    if patient.is_uncalibrated(vital):
        results = [_range(sign, patient.span(vital, name)) for name in ("systolic", "diastolic")]
    else:
        values = (vital.value, vital.details.get("diastolic"))
        results = [_result(sign, value, "not estimated") for value in values]
    parts = zip(_PARTS[vital.sign], results, strict=True)
    return observation | {"component": [{"code": _concept(*code)} | part for code, part in parts]}


def _method(vital: Vital) -> _Json:
    source = f"{'Device' if ranges.is_worn(vital) else 'Phone'}: {vital.method}"
    if vital.sign != "pressure" or vital.value is None:
        return {"text": _string(source)}
    kind = _concept(*(_UNCALIBRATED if patient.is_uncalibrated(vital) else _CALIBRATED))
    return kind | {"text": _string(f"{source}. {kind['text']}")}


def _findings(vital: Vital) -> Iterator[_Json]:
    """Nothing is ever interpreted as normal."""
    is_irregular, pattern = ranges.is_uneven(vital), vital.details.get("pattern")
    if is_irregular or pattern == "gasping":
        yield _concept(*_ABNORMAL)
    if is_irregular:
        yield _concept(_OURS, "irregular", "Irregular rhythm")
    if isinstance(pattern, str) and pattern in _PATTERNS:
        yield _concept(_OURS, f"pattern-{pattern}", _PATTERNS[pattern])


def _result(sign: _Sign, value: object, otherwise: str) -> _Json:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return {"valueQuantity": _quantity(sign, value)}
    absent = _concept(f"{_TERMS}/data-absent-reason", "unknown", "Unknown")
    return {"dataAbsentReason": absent | {"text": _string(otherwise)}}


def _range(sign: _Sign, ends: tuple[float, float] | None) -> _Json:
    if ends is None:
        return _result(sign, None, "not estimated")
    return {"valueRange": {"low": _quantity(sign, ends[0]), "high": _quantity(sign, ends[1])}}


def _quantity(sign: _Sign, value: float) -> _Json:
    return {"value": value, "unit": sign.unit, "system": _UCUM, "code": sign.ucum}


def _concept(system: str, code: str, display: str) -> _Json:
    return {"coding": [{"system": system, "code": code, "display": display}], "text": display}


def _string(text: str) -> str:
    """FHIR takes no control characters, and nothing empty."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split()) or "not given"
