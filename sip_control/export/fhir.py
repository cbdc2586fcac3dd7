"""A call's vital signs as a FHIR R4 bundle, coded with LOINC and UCUM."""

import uuid
from collections.abc import Iterator
from typing import Any

from control_protocol import patient, ranges
from control_protocol.api import Call, Vital

_Json = dict[str, Any]

_LOINC, _UCUM = "http://loinc.org", "http://unitsofmeasure.org"
_TERMS = "http://terminology.hl7.org/CodeSystem"
_HEART_RATE = ("8867-4", "Heart rate")
#: For each sign: its code, the unit that a reading must have, and that unit in UCUM.
_SIGNS = {
    "pulse": (_HEART_RATE, "/min", "/min"),
    "heart_sounds": (_HEART_RATE, "/min", "/min"),
    "breathing": (("9279-1", "Respiratory rate"), "/min", "/min"),
    "pressure": (("85354-9", "Blood pressure panel with all children optional"), "mmHg", "mm[Hg]"),
    "heart_rate": (_HEART_RATE, "/min", "/min"),
    "temperature": (("8310-5", "Body temperature"), "°C", "Cel"),
    "spo2": (("2708-6", "Oxygen saturation in Arterial blood"), "%", "%"),
}
_SIGNS["cuff_pressure"] = _SIGNS["pressure"]
_SYSTOLIC, _DIASTOLIC = (
    ("8480-6", "Systolic blood pressure"),
    ("8462-4", "Diastolic blood pressure"),
)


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
    observations = [
        entry(f"reading {number}", _observation(vital) | about) for number, vital in _news(vitals)
    ]
    return {
        "resourceType": "Bundle",
        "type": "collection",
        "entry": [subject, encounter, *observations],
    }


def _news(vitals: list[Vital]) -> Iterator[tuple[int, Vital]]:
    """Every number; and of each run of readings without one, the first."""
    last: dict[str, object] = {}
    for number, vital in enumerate(vitals):
        if vital.sign in _SIGNS and vital.unit == _SIGNS[vital.sign][1] and ranges.is_shown(vital):
            state = (vital.value is None, ranges.is_pause(vital))
            if vital.value is not None or last.get(vital.sign) != state:
                yield number, vital
            last[vital.sign] = state


def _observation(vital: Vital) -> _Json:
    code, unit, ucum = _SIGNS[vital.sign]

    def result(value: object, otherwise: str) -> _Json:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return {"valueQuantity": {"value": value, "unit": unit, "system": _UCUM, "code": ucum}}
        absent = _concept(f"{_TERMS}/data-absent-reason", "unknown", "Unknown")
        return {"dataAbsentReason": absent | {"text": _string(otherwise)}}

    said = f"{patient.in_words(vital)}; quality {vital.quality:.0%}"
    said += "; not from a medical device" * (not ranges.is_worn(vital))
    observation = {
        "resourceType": "Observation",
        "status": "preliminary",
        "category": [_concept(f"{_TERMS}/observation-category", "vital-signs", "Vital Signs")],
        "code": _concept(_LOINC, *code),
        "effectiveDateTime": vital.at,
        "method": {
            "text": _string(f"{'Device' if ranges.is_worn(vital) else 'Phone'}: {vital.method}")
        },
        "note": [{"text": _string(said)}],
    }
    if not vital.sign.endswith("pressure") or vital.value is None:
        return observation | result(vital.value, vital.reason or "")
    parts = ((_SYSTOLIC, vital.value), (_DIASTOLIC, vital.details.get("diastolic")))
    return observation | {
        "component": [
            {"code": _concept(_LOINC, *part)} | result(value, "not estimated")
            for part, value in parts
        ]
    }


def _concept(system: str, code: str, display: str) -> _Json:
    return {"coding": [{"system": system, "code": code, "display": display}], "text": display}


def _string(text: str) -> str:
    """FHIR takes no control characters, and nothing empty."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split()) or "not given"
