"""Alerts in the Common Alerting Protocol, as RFC 8876 has them in a SIP MESSAGE."""

from dataclasses import dataclass, field
from datetime import datetime
from xml.etree.ElementTree import Element, SubElement, tostring

from control_protocol.markup import Unreadable, name_of, parse, text_of

CONTENT_TYPE = "application/EmergencyCallData.cap+xml"
PURPOSE = "EmergencyCallData.cap"
MAX_PARAMETERS = 30

_NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"


class NoPurpose(Unreadable):
    """It is XML, but does not say what has happened."""


@dataclass(frozen=True)
class Alert:
    identifier: str
    sender: str
    sent: str
    event: str
    severity: str = "Unknown"
    urgency: str = "Unknown"
    description: str = ""
    sender_name: str = ""
    status: str = "Actual"
    #: Alert, or Update or Cancel of those in `references`, each "sender,identifier,sent".
    kind: str = "Alert"
    references: str = ""
    incidents: str = ""
    parameters: dict[str, str] = field(default_factory=dict)


def time_of(at: datetime) -> str:
    """CAP takes no fractions, and writes UTC as -00:00."""
    return at.isoformat(timespec="seconds").replace("+00:00", "-00:00")


def write(alert: Alert) -> bytes:
    def add(parent: Element, **children: str) -> Element:
        for name, text in children.items():
            if text:
                SubElement(parent, name).text = "".join(filter(str.isprintable, text))
        return parent

    root = Element("alert", xmlns=_NAMESPACE)
    add(root, identifier=alert.identifier, sender=alert.sender, sent=alert.sent)
    add(root, status=alert.status, msgType=alert.kind, scope="Private")
    add(root, references=alert.references, incidents=alert.incidents or alert.identifier)
    info = add(SubElement(root, "info"), category="Health", event=alert.event)
    add(info, urgency=alert.urgency, severity=alert.severity, certainty="Likely")
    add(info, senderName=alert.sender_name, description=alert.description)
    for name, value in alert.parameters.items():
        add(SubElement(info, "parameter"), valueName=name, value=value)
    document: bytes = tostring(root, "utf-8", xml_declaration=True)
    return document


def read(document: bytes) -> Alert:
    """Of any version; only its first `info` is read. Raises markup.Unreadable."""

    def texts(parent: Element) -> dict[str, str]:
        return {name_of(child): text_of(child) for child in parent}

    if name_of(root := parse(document)) != "alert":
        raise Unreadable("the XML is not a CAP alert")
    info = next((child for child in root if name_of(child) == "info"), Element("info"))
    top, about = texts(root), texts(info)
    event = about.get("headline") or about.get("event") or about.get("description")
    if not event and not top.get("references"):
        raise NoPurpose("the alert does not say what has happened")
    named = [texts(child) for child in info if name_of(child) == "parameter"][:MAX_PARAMETERS]
    return Alert(
        identifier=top.get("identifier", ""),
        sender=top.get("sender", ""),
        sent=top.get("sent", ""),
        event=event or top.get("note") or top.get("msgType", "Update"),
        severity=about.get("severity") or "Unknown",
        urgency=about.get("urgency") or "Unknown",
        description=about.get("description", ""),
        sender_name=about.get("senderName", ""),
        status=top.get("status") or "Actual",
        kind=top.get("msgType") or "Alert",
        references=top.get("references", ""),
        incidents=top.get("incidents", ""),
        parameters={each.get("valueName", ""): each.get("value", "") for each in named},
    )
