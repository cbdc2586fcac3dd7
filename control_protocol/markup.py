"""Reading other people's XML: no DTD, no entities, and no fuss about namespaces."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

MAX_FIELD_CHARS = 200


class Unreadable(ValueError):
    pass


def parse(document: bytes) -> Element:
    try:
        root: Element = fromstring(document.strip(), forbid_dtd=True)
    except DefusedXmlException as error:
        raise Unreadable("the XML has a DTD or entities, which are not read") from error
    except (ParseError, LookupError, ValueError) as error:
        raise Unreadable(f"the XML cannot be read: {error}") from error
    return root


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2][:MAX_FIELD_CHARS]


def text_of(element: Element | None) -> str:
    return "" if element is None else " ".join((element.text or "").split())[:MAX_FIELD_CHARS]
