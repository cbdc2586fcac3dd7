"""Seeded damage to a good message, for property tests of parsers."""

from hypothesis import strategies as st

_TELLING = st.sampled_from([b"", b"0", b"-1", b"9" * 12, b" ", b"\r\n", b";", b"=", b"/", b"<"])


@st.composite
def damaged(draw, original):
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 8))] = draw(st.binary(max_size=4) | _TELLING)
    return bytes(data)
