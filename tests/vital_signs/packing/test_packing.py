import io
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import shared
from tests.support.inputs import patients, recordings
from tests.support.processes import run
from vital_signs.packing import file
from vital_signs.packing.blocks import Packer, Unpacker
from vital_signs.packing.coder import Damaged

CELLS = st.from_regex(rb"-?[0-9]{1,20}(\.[0-9]{0,12})?(e-?[0-9])?|-0\.0*|nan|", fullmatch=True)
ROWS = st.builds(
    lambda cells, between, end: between.join(cells) + end,
    st.lists(CELLS, min_size=1, max_size=4),
    st.sampled_from([b",", b"; ", b"\t"]),
    st.sampled_from([b"\n", b"\r\n", b"\r"]),
)
LINES = patients.sensor_lines([(0, 70, 36.8, 120), (30, 90, 37.4, 104)], 30)
# A file of version 1, which every later release must read.
VERSION_1 = (
    "66697273746d696e757465207369676e616c20310abc01f301218b8e8e564ad4498a298ac9538ad5898e05e26825"
    "251d30840819e818c6c6c602000001010200010003000932133213002c9dae7f56ff5eff62ff667f6a7f6efce37f"
    "786f096d9c2c5823b4fcefd3e512c23b9afc4fb93c97cd579a7f6656d6daad442f4d1bc63bbadaa20200357f60ff"
    "7934606754e68ad462d831f2e4949d8236cb970da3c251ebbf408c8bf24d768e46fef01af67d65b70a4bad420f1b"
    "6b7f62ff66ff6a7cb97d397f786eab6d2c2d7623e5947bd4c7114d469ca33f00656e640a"
)


def packed(text):
    file.pack(io.BytesIO(text), out := io.BytesIO())
    return out.getvalue()


def unpacked(data):
    return b"".join(file.read(io.BytesIO(data)))


@given(st.lists(ROWS | st.binary(max_size=30), max_size=30).map(b"".join))
def test_any_text_comes_back_byte_for_byte(text):
    assert unpacked(packed(text)) == text


@given(st.integers(0, 99), st.integers(0, 32), st.integers(0, 4), st.integers(1, 3000))
def test_signals_of_any_size_come_back_however_they_are_cut_into_blocks(seed, bits, places, size):
    random = np.random.default_rng(seed)
    walk = np.cumsum(random.laplace(0, 2.0**bits / 8, min(3000, 40 * size))) / 10**places
    lines = [b"%.*f,%d\n" % (places, value, value > 0) for value in walk]
    blocks = [lines[at : at + size] for at in range(0, len(lines), size)]
    packer, unpacker = Packer(), Unpacker()
    assert [unpacker.unpack(packer.pack(block)) for block in blocks] == blocks


@given(st.integers(0, 200), st.binary(min_size=1, max_size=3))
def test_a_damaged_block_is_refused_or_read_and_does_nothing_else(at, damage):
    block = Packer().pack(LINES[:200])
    try:
        lines = Unpacker().unpack(block[:at] + damage + block[at + len(damage) :], 2**16)
    except Damaged as error:
        lines = [str(error)]
    assert 0 < len(lines) <= 4096


def test_a_file_of_version_1_is_read():
    squares = b"".join(b"%d,-%d.5\n" % (n * n % 97, n // 50) for n in range(120))
    assert unpacked(bytes.fromhex(VERSION_1)) == b"a,b\r\n" + squares


def test_a_real_ecg_is_smaller_than_its_differences_under_xz():
    leads = recordings.mit_bih(shared("data/mit-bih") / "105.hea")[0][:40_000]
    text = b"".join(b"%d,%d\n" % tuple(row) for row in leads.tolist())
    assert len(packed(text)) < len(lzma.compress(np.diff(leads, axis=0).T.astype("<i2").tobytes()))


def test_a_cut_loses_only_the_last_block_and_damage_is_told_from_it():
    writer, ends = file.Writer(out := io.BytesIO()), []
    for at in range(0, 600, 100):
        writer.write(LINES[at : at + 100])
        ends.append(out.tell())
    whole = out.getvalue()
    for cut in range(len(file.HEADER), len(whole) + 1):
        pieces = []
        with pytest.raises(file.CutShort):
            pieces.extend(file.read(io.BytesIO(whole[:cut] + bytes(cut % 2 * 300))))
        assert b"".join(pieces) == b"".join(LINES[: 100 * sum(end <= cut for end in ends)])
    with pytest.raises(Damaged, match=f"damaged after byte {ends[1]}"):
        unpacked(whole[: ends[1] + 9] + b"??" + whole[ends[1] + 11 :])


def test_the_commands(tmp_path):
    table, small, back = tmp_path / "a.csv", tmp_path / "a.signal", tmp_path / "b.csv"
    table.write_bytes(text := b"\xef\xbb\xbfECG,temperature,pressure\r\n" + b"".join(LINES) + b"5,")
    assert run("signal", "pack", table, small).returncode == 0
    assert run("signal", "unpack", small, back).returncode == 0
    assert back.read_bytes() == text
    assert small.stat().st_size < len(text) / 12
    for source, target, cause in (
        (table, back, "not a packed signal"),
        (small, small, "both IN and OUT"),
        (tmp_path / "none", back, "No such file"),
    ):
        assert cause in run("signal", "unpack", source, target).stderr
    assert back.read_bytes() == text
    small.write_bytes(small.read_bytes()[:-40])
    cut = run("signal", "unpack", small, back)
    assert (cut.returncode, "cut short" in cut.stderr) == (0, True)
    assert back.read_bytes() == b"".join(text.splitlines(True)[:4096])
    small.write_bytes(b"firstminute signal 2\n")
    assert "version 2" in run("signal", "unpack", small, back).stderr
