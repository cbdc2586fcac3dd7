import contextlib

from hypothesis import given

from control_protocol import additional_data, markup
from tests.support.damage import damaged

BLOCK = (
    b"<Info privacyRequested='true'><vcard><fn><text>A</text></fn><geo><uri>geo:1,2</uri></geo>"
    b"</vcard><UniqueDeviceID>7</UniqueDeviceID><FireIndicator>false</FireIndicator></Info>"
)


def test_a_block_reads_as_labelled_lines():
    facts = [(fact.label, fact.value) for fact in additional_data.read("X", BLOCK).facts]
    assert facts == [
        ("Privacy requested", "yes"),
        ("Name", "A"),
        ("Unique device ID", "7"),
        ("Fire", "false"),
    ]


def test_depth_and_count_are_bounded():
    deep, wide = b"<a>" * 5000 + b"x" + b"</a>" * 5000, b"<a>" + b"<b>x</b>" * 5000 + b"</a>"
    assert [len(additional_data.read("X", document).facts) for document in (deep, wide)] == [0, 40]


@given(damaged(BLOCK))
def test_a_damaged_block_is_read_or_refused_by_name(document):
    with contextlib.suppress(markup.Unreadable):
        assert all(fact.value for fact in additional_data.read("X", document).facts)
