"""Lines of text to blocks and back, byte for byte.

Each line is split into its numbers and its form: the text between them, and how many decimals each
has. The nth number of every line makes a column, and so does the choice of form. Any bytes can be
stored, though only a table of numbers is stored well. Each block leans on the ones before it.
"""

import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence

from vital_signs.packing.coder import Damaged, Reader, Unsqueezer, squeeze, varint
from vital_signs.packing.column import Column

MAX_LINES, MAX_COLUMNS, MAX_DECIMALS = 4096, 64, 9
MAX_TEXT_BYTES = 2**20  # Of one block's lines together.

_NUMBER = re.compile(rb"(-?(?:0|[1-9][0-9]{0,8}))(?:\.([0-9]{1,9}))?")
_CHOICE = -1  # The column that says which form each line has.

#: The pieces of text around the numbers, and the decimals of each number.
_Form = tuple[tuple[bytes, ...], tuple[int, ...]]


class _Coder:
    def __init__(self) -> None:
        self._forms: list[_Form] = []
        self._columns: defaultdict[int, Column] = defaultdict(Column)
        self._decimals = [0] * MAX_COLUMNS  # The most that each column has had.

    def _adopt(self, forms: list[_Form]) -> None:
        self._forms = forms
        for _, decimals in forms:
            self._decimals[: len(decimals)] = map(max, self._decimals, decimals)


class Packer(_Coder):
    def pack(self, lines: Sequence[bytes]) -> bytes:
        """Each line has its own ending. See MAX_LINES and MAX_TEXT_BYTES."""
        parsed = [_parse(line) for line in lines]
        forms = list(dict.fromkeys(form for form, _ in parsed))
        is_new = not set(forms) <= set(self._forms)
        plain = bytearray(varint(2 * len(lines) + is_new))
        if is_new:
            self._adopt(forms)
            listed = [[[text.decode("latin-1") for text in texts], of] for texts, of in forms]
            described = zlib.compress(json.dumps(listed, separators=(",", ":")).encode(), 9, -15)
            plain += varint(len(described)) + described
        places = {form: place for place, form in enumerate(self._forms)}
        columns: defaultdict[int, list[int]] = defaultdict(list)
        for form, numbers in parsed:
            columns[_CHOICE].append(places[form])
            for column, (number, decimals) in enumerate(zip(numbers, form[1], strict=True)):
                columns[column].append(number * 10 ** (self._decimals[column] - decimals))
        spans: list[tuple[int, int]] = []
        self._columns[_CHOICE].write(columns[_CHOICE], plain, spans)
        plain += varint(len(choices := squeeze(spans))) + choices
        spans = []
        for column in range(len(columns) - 1):
            self._columns[column].write(columns[column], plain, spans)
        return bytes(plain) + squeeze(spans)


class Unpacker(_Coder):
    def unpack(self, block: bytes, max_bytes: int = MAX_TEXT_BYTES) -> list[bytes]:
        """Raises Damaged."""
        plain = Reader(block)
        count, is_new = divmod(plain.varint(2 * MAX_LINES + 1), 2)
        if is_new:
            self._adopt(_read_forms(plain.take(plain.varint()), 16 * max_bytes))
        if not count:
            raise Damaged("a block has no lines")
        read_choices = self._columns[_CHOICE].prepare(count, plain)
        choices = read_choices(Unsqueezer(plain.take(plain.varint())))
        if not 0 <= min(choices) <= max(choices) < len(self._forms):
            raise Damaged("a block names a form that it lacks")
        forms = [self._forms[choice] for choice in choices]
        if sum(sum(map(len, texts)) + len(decimals) for texts, decimals in forms) > max_bytes:
            raise Damaged(f"a block may hold {max_bytes} bytes at most")
        lengths = Counter(column for _, decimals in forms for column in range(len(decimals)))
        readers = [self._columns[c].prepare(lengths[c], plain) for c in range(len(lengths))]
        squeezed = Unsqueezer(plain.take())
        columns = [iter(read(squeezed)) for read in readers]
        lines = []
        for texts, decimals in forms:
            line = texts[0]
            for place, own in enumerate(decimals):
                number = next(columns[place]) // 10 ** (self._decimals[place] - own)
                line += _written(number, own) + texts[place + 1]
            lines.append(line)
        return lines


def _parse(line: bytes) -> tuple[_Form, list[int]]:
    pieces = _NUMBER.split(line, MAX_COLUMNS)
    texts, numbers, decimals = pieces[::3], [], []
    for place, (whole, fraction) in enumerate(zip(pieces[1::3], pieces[2::3], strict=True)):
        numbers.append(number := int(whole + (fraction or b"")))
        decimals.append(len(fraction or b""))
        if not number and whole.startswith(b"-"):  # Zero has no sign, so its form keeps it.
            texts[place] += b"-"
    return (tuple(texts), tuple(decimals)), numbers


def _written(number: int, decimals: int) -> bytes:
    if not decimals:
        return b"%d" % number
    whole, fraction = divmod(abs(number), 10**decimals)
    return b"%s%d.%0*d" % (b"-" * (number < 0), whole, decimals, fraction)


def _read_forms(described: bytes, max_bytes: int) -> list[_Form]:
    try:
        listed = json.loads(zlib.decompressobj(-15).decompress(described, max_bytes))
        forms = [(tuple(t.encode("latin-1") for t in texts), tuple(of)) for texts, of in listed]
    except (zlib.error, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise Damaged("a block's forms cannot be read") from error
    for texts, decimals in forms:
        are_counts = all(type(each) is int and 0 <= each <= MAX_DECIMALS for each in decimals)
        if not (are_counts and len(texts) - 1 == len(decimals) <= MAX_COLUMNS):
            raise Damaged("a block's forms make no sense")
    return forms
