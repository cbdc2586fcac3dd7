import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_protocol import media, messages
from control_protocol.messages import Command, MessageError, Reading, Result, decode, encode

READING = {"type": "reading", "sign": "pulse", "unit": "/min", "method": "fingertip"}
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def test_the_documented_forms():
    command = b'{"type":"command","id":7,"control":"zoom","value":12}'
    assert encode(Command(id=7, control="zoom", value=12)) == command
    assert decode(command[:-1] + b',"later":1}') == Command(id=7, control="zoom", value=12)
    result = json.loads(encode(Result(id=7, status="applied", value=12)))
    assert result == {"type": "result", "id": 7, "status": "applied", "value": 12}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"zoom 12", "not JSON"),
        (b"[]", "one JSON object"),
        (b"[" * 1200, "not JSON"),
        (b" " * 1301, "limit is 1300"),
        (b'{"type":"command","id":true,"control":"zoom"}', "id"),
        (b'{"type":"status","text":"\\ud800"}', "status"),
        (b'{"type":"image","name":"../x.jpg","size":1,"sha256":""}', "name"),
        (json.dumps(READING | {"value": 0}).encode(), "never 0"),
        (json.dumps(READING).encode(), "needs a reason"),
        (json.dumps(READING | {"value": float("nan")}).encode(), "value"),
    ],
)
def test_a_bad_message_names_its_cause(body, cause):
    with pytest.raises(MessageError, match=cause):
        decode(body)


def test_no_number_is_an_explicit_null():
    assert json.loads(encode(Reading(**READING, reason="no finger")))["value"] is None


@given(st.text())
def test_any_reason_fits_on_the_wire(reason):
    body = encode(Result(id=1, status="failed", reason=reason * 50))
    assert len(body) <= messages.MAX_SENT_BYTES
    assert decode(body).status == "failed"


@given(
    st.sampled_from(["command", "result", "hello", "reading", "location", "session"]),
    st.dictionaries(st.sampled_from(["id", "control", "value", "status", "location"]), JSON),
)
def test_any_json_is_a_message_or_a_message_error(kind, fields):
    try:
        message = decode(json.dumps(fields | {"type": kind}).encode())
    except MessageError:
        return
    assert message.type == kind


@given(
    st.builds(media.Audio, st.sampled_from([8000, 16000]), st.binary().map(lambda b: b * 2))
    | st.builds(
        media.Video,
        st.sampled_from(["VP8", "H264"]),
        st.booleans(),
        st.integers(0, 2**32 - 1),
        st.binary(),
    )
    | st.just(media.VideoOff())
)
def test_media_frames_round_trip(frame):
    assert media.unpack(media.pack(frame)) == frame
