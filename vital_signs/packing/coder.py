"""Whole numbers to bytes and back: varints, and an entropy coder (rANS) with 15-bit odds."""

from bisect import bisect_right

BITS = 15
TOTAL = 1 << BITS

_LOW = 1 << 16


class Damaged(ValueError):
    pass


def zigzag(number: int) -> int:
    return 2 * number if number >= 0 else -2 * number - 1


def unzigzag(code: int) -> int:
    return -(code + 1) // 2 if code & 1 else code // 2


def varint(number: int) -> bytes:
    """Seven bits to a byte, lowest first."""
    packed = bytearray()
    while number > 127:
        packed.append(number & 127 | 128)
        number >>= 7
    return bytes([*packed, number])


class Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, count: int | None = None) -> bytes:
        """All the rest, with no count."""
        start, self._at = self._at, len(self._data) if count is None else self._at + count
        if self._at > len(self._data):
            raise Damaged("a block is cut short")
        return self._data[start : self._at]

    def varint(self, most: int = 2**66) -> int:
        number = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            number |= (byte & 127) << shift
            if byte < 128 and number <= most:
                return number
        raise Damaged("a number in a block is too large")


def squeeze(spans: list[tuple[int, int]]) -> bytes:
    """Each symbol is given as the start and the width of its share of TOTAL."""
    state, words = _LOW, []
    for start, width in reversed(spans):
        if state >> (32 - BITS) >= width:
            words.append((state & 0xFFFF).to_bytes(2))
            state >>= 16
        whole, part = divmod(state, width)
        state = (whole << BITS) + part + start
    return state.to_bytes(4) + b"".join(reversed(words)) if spans else b""


class Unsqueezer:
    def __init__(self, data: bytes) -> None:
        self._data, self._at, self._state = data, 4, int.from_bytes(data[:4])

    def symbol(self, starts: list[int]) -> int:
        """`starts` ends with TOTAL."""
        symbol = bisect_right(starts, self._state & (TOTAL - 1)) - 1
        self._pass(starts[symbol], starts[symbol + 1] - starts[symbol])
        return symbol

    def bits(self, count: int) -> int:
        value = (self._state & (TOTAL - 1)) >> (BITS - count)
        self._pass(value << (BITS - count), TOTAL >> count)
        return value

    def _pass(self, start: int, width: int) -> None:
        state = width * (self._state >> BITS) + (self._state & (TOTAL - 1)) - start
        if state < _LOW:
            state = state << 16 | int.from_bytes(self._data[self._at : self._at + 2])
            self._at += 2
        self._state = state
