"""SIP messages (RFC 3261 §7, §8.1.1, §8.2.6): aiosipua's parser, and the checks it lacks."""

import functools
import re
import secrets
from collections.abc import Iterable

from aiosipua import SipMessage, SipRequest, SipResponse, Via, parse_via

from sip_stack.signalling.address import NameAddr

Headers = Iterable[tuple[str, str]]

BRANCH_COOKIE = "z9hG4bK"
WORTH_RETRYING = (408, 500, 503)  # Lost, overtaken or turned away for now.
ANONYMOUS = "sip:anonymous@anonymous.invalid"

_REASONS = {
    100: "Trying",
    180: "Ringing",
    183: "Session Progress",
    200: "OK",
    202: "Accepted",
    302: "Moved Temporarily",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    408: "Request Timeout",
    415: "Unsupported Media Type",
    425: "Bad Alert Message",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    500: "Server Internal Error",
    503: "Service Unavailable",
    513: "Message Too Large",
    603: "Decline",
}
_ECHOED = ("Via", "From", "To", "Call-ID", "CSeq")
_CSEQ = re.compile(r"([0-9]{1,10})\s+(\S+)")
_LISTED = re.compile(r'(?:<[^<>]*>|"[^"]*"|[^,])+')
# Each layer asks for the same few headers of the message in hand.
_address_in, _via_in = functools.lru_cache(16)(NameAddr.parse), functools.lru_cache(16)(parse_via)


class Malformed(ValueError):
    """Bytes that cannot be acted on. `request` is set when there is enough to answer them."""

    def __init__(self, cause: str, request: SipRequest | None = None, status: int = 400) -> None:
        super().__init__(cause)
        self.request = request
        self.status = status


def parse(data: bytes) -> SipRequest | SipResponse:
    """Parse a message that every accessor in this module is then safe to use on."""
    try:
        message = SipMessage.parse(data.lstrip(b"\r\n"))
    except ValueError as error:
        raise Malformed(str(error)[:100]) from error
    if isinstance(message, SipRequest) and message.method == "INVITE":
        _mend(message, data)
    answerable = message if isinstance(message, SipRequest) and "via" in message.headers else None
    for name in _ECHOED:
        if not message.get_header(name):
            raise Malformed(f"the {name} header is missing", answerable)
    sequence = _CSEQ.fullmatch(header(message, "CSeq"))
    if sequence is None:
        raise Malformed("CSeq must be a number and a method", answerable)
    if isinstance(message, SipResponse):
        if not 100 <= message.status_code <= 699:
            raise Malformed(f"{message.status_code} is not a status code")
    elif sequence[2] != message.method:
        raise Malformed("CSeq names another method than the request line", answerable)
    return message


def _mend(invite: SipRequest, data: bytes) -> None:
    """Make good what a call can do without: From, To, and a Content-Length that is too small."""
    for name, stand_in in (("From", ANONYMOUS), ("To", invite.uri)):
        if not invite.get_header(name):
            invite.set_header(name, f"<{stand_in}>")
    body = data.lstrip(b"\r\n").partition(b"\r\n\r\n")[2]
    if body.startswith(invite.body) and body[len(invite.body) :].strip(b"\r\n\0 "):
        invite.body = body


def header(message: SipMessage, name: str) -> str:
    return message.get_header(name) or ""


def address(message: SipMessage, name: str) -> NameAddr:
    return _address_in(header(message, name))


def addresses(message: SipMessage, name: str) -> list[NameAddr]:
    """Every value of a header that lists URIs, whether on one line or on several."""
    lines = message.get_header_values(name)
    return [NameAddr.parse(value) for line in lines for value in _LISTED.findall(line)]


def options(message: SipMessage, *names: str) -> set[str]:
    """The tokens of headers such as Supported, Require and Allow, in lower case."""
    lines = (line for name in names for line in message.get_header_values(name))
    return {option.lower() for line in lines for option in line.replace(",", " ").split()}


def number(text: str | None) -> int | None:
    """A header's unsigned number, without any parameters; None if it is anything else."""
    digits = (text or "").partition(";")[0].strip()
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) <= 10 else None


def cseq(message: SipMessage) -> tuple[int, str]:
    sequence, method = header(message, "CSeq").split()
    return int(sequence), method


def top_via(message: SipMessage) -> Via:
    """It is shared with other callers, so copy it to change it."""
    return _via_in(header(message, "Via"))


def content_type(message: SipMessage) -> str:
    """The media type in lower case, without parameters."""
    return header(message, "Content-Type").partition(";")[0].strip().lower()


def token() -> str:
    """A value for a tag, branch or Call-ID."""
    return secrets.token_hex(8)


def make_request(method: str, uri: str, headers: Headers, body: bytes = b"") -> SipRequest:
    request = SipRequest(method=method, uri=uri, body=body)
    request.add_header("Max-Forwards", "70")
    for name, value in headers:
        request.add_header(name, value)
    return request


def make_response(
    request: SipRequest,
    status: int,
    headers: Headers = (),
    body: bytes = b"",
    *,
    tag: str = "",
    why: str = "",
) -> SipResponse:
    """A response to `request`; `why` goes in a Warning header, for the person debugging."""
    response = SipResponse(status_code=status, reason_phrase=_REASONS[status], body=body)
    for name in _ECHOED:
        for value in request.get_header_values(name):
            response.add_header(name, value)
    if status > 100 and "to" in request.headers and not address(request, "To").tag:
        response.set_header("To", f"{header(request, 'To')};tag={tag or token()}")
    for name, value in headers:
        response.add_header(name, value)
    if why:
        printable = re.sub(r'[^ -~]|["\\]', "'", why[:200])
        response.add_header("Warning", f'399 firstminute "{printable}"')
    return response


def explain(response: SipResponse) -> str:
    """The status line, with the Warning's text if there is one."""
    warning = header(response, "Warning").partition('"')[2].rstrip('"')
    status = f"{response.status_code} {response.reason_phrase}"
    return (f"{status}: {warning}" if warning else status)[:300]
