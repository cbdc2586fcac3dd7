"""A file of blocks. It is only ever added to, so a power cut costs the block being written.

After the first line, each block has its length before it as a varint, and its CRC-32 after it. A
length of 0 ends a file that was closed in good order.
"""

import re
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

from vital_signs.packing.blocks import MAX_LINES, MAX_TEXT_BYTES, Packer, Unpacker
from vital_signs.packing.coder import Damaged, Reader, varint

VERSION = 1
HEADER = b"firstminute signal %d\n" % VERSION
MAX_LINE_BYTES = 2**16  # A longer one is stored in pieces.
MAX_BLOCK_BYTES = 16 * MAX_TEXT_BYTES


class CutShort(Damaged):
    """Everything before the cut has been given."""


class Writer:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._packer = file, Packer()
        file.write(HEADER)

    def write(self, lines: Iterable[bytes]) -> None:
        """In one pass, a block at a time."""
        block: list[bytes] = []
        size = 0
        for line in lines:
            block.append(line)
            size += len(line)
            if len(block) == MAX_LINES or size > MAX_TEXT_BYTES - MAX_LINE_BYTES:
                self._write_block(block)
                block, size = [], 0
        if block:
            self._write_block(block)

    def finish(self) -> None:
        self._file.write(varint(0) + b"end\n")

    def _write_block(self, lines: list[bytes]) -> None:
        block = self._packer.pack(lines)
        self._file.write(varint(len(block)) + block + zlib.crc32(block).to_bytes(4))


def pack(text: IO[bytes], file: IO[bytes]) -> None:
    writer = Writer(file)
    writer.write(iter(lambda: text.readline(MAX_LINE_BYTES), b""))
    writer.finish()


def read(file: IO[bytes]) -> Iterator[bytes]:
    """The text, a block at a time. Raises Damaged, after giving all that comes before."""
    if (header := file.readline(40)) != HEADER:
        if version := re.fullmatch(rb"firstminute signal (\d+)\n", header):
            raise Damaged(f"it is of version {int(version[1])}; this release reads {VERSION}")
        raise Damaged("it is not a packed signal")
    unpacker, at = Unpacker(), len(HEADER)
    while True:
        length = file.read(1)
        while length[-1:] > b"\x7f" and len(length) < 5 and (more := file.read(1)):
            length += more
        size = Reader(length).varint() if b"" < length[-1:] <= b"\x7f" else None
        framed = file.read(size + 4) if size is not None and size <= MAX_BLOCK_BYTES else b""
        if size == 0 and framed == b"end\n" and not file.read(1):
            return
        if not size or zlib.crc32(framed[:size]).to_bytes(4) != framed[size:]:
            # After a power cut, a file system may leave zeros where the last block was to be.
            if any(piece.strip(b"\0") for piece in iter(lambda: file.read(2**16), b"")):
                raise Damaged(f"it is damaged after byte {at}")
            raise CutShort(f"it is cut short after byte {at}")
        yield b"".join(unpacker.unpack(framed[:size]))
        at += len(length) + size + 4
