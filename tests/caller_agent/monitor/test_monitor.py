"""The monitor's parts. Bluetooth has no radio here: a stand-in plays bleak's client."""

import asyncio
import inspect
from types import SimpleNamespace

import bleak
import numpy as np
from bleak.uuids import normalize_uuid_16

from caller_agent.monitor import bluetooth, courier
from caller_agent.monitor.escalation import Escalation
from caller_agent.monitor.monitor import Monitor
from caller_agent.monitor.panel import Panel, braille
from caller_agent.monitor.store import Store
from control_protocol import messages
from vital_signs.packing.blocks import Unpacker
from vital_signs.packing.file import read
from vital_signs.wearable.baseline import Baseline
from vital_signs.wearable.judge import Judge

REAL = bleak.BleakClient


class Oximeter:
    """Out of range at first; then it sends and drops the link, twice."""

    connections = 0

    def __init__(self, *arguments):
        bound = inspect.signature(REAL).bind(*arguments)
        self._on_gone = bound.arguments["disconnected_callback"]
        self.services = SimpleNamespace(get_characteristic={normalize_uuid_16(0x2A5F): "plx"}.get)

    async def __aenter__(self):
        Oximeter.connections += 1
        if Oximeter.connections not in (2, 3):
            raise bleak.exc.BleakDeviceNotFoundError("AA", "it was not found")
        return self

    async def __aexit__(self, *_):
        pass

    async def start_notify(self, *arguments):
        receive = inspect.signature(REAL.start_notify).bind(self, *arguments).arguments["callback"]
        for data in ("0050004100", "00"):
            receive("plx", bytearray.fromhex(data))
        asyncio.get_running_loop().call_soon(self._on_gone, self)


async def test_a_bluetooth_oximeter_reconnects_and_is_judged(monkeypatch, capsys):
    monkeypatch.setattr(bleak, "BleakClient", Oximeter)
    monkeypatch.setattr(bluetooth, "RETRY_S", 0.01)
    monkeypatch.setattr("caller_agent.monitor.monitor.STALE_S", 600)  # It sends only at first.
    panel, held, said, shown = Panel(), courier.Courier(60), [], []

    def is_over():
        shown.append(capsys.readouterr().out)
        return "CRITICAL: SpO2 80 %" in "".join(shown) and Oximeter.connections > 3

    escalation = Escalation(panel, held, None, None, 1)
    monitor = Monitor(None, Judge(Baseline(9), 9), None, (panel, held, escalation))
    listening = asyncio.create_task(bluetooth.listen("AA", monitor.take_measurement, said.append))
    await monitor.run(is_over)
    listening.cancel()
    assert [line.partition(":")[0] for line in said[:3]] == [
        "Trying AA again",
        "Connected to AA",
        "Trying AA again",
    ]
    assert said.count("Connected to AA") == 2
    assert len(held) == 2


def test_the_noisiest_lines_still_fit_their_messages():
    noise = np.random.default_rng(0).normal(0, 1e6, (2000, 3))
    lines, held = [b"%.6f,%.6f,%.6f\n" % tuple(row) for row in noise], courier.Courier(60)
    blocks = [block for _, block in courier.blocks_of(lines)]
    assert [line for block in blocks for line in Unpacker().unpack(block)] == lines
    held.is_needed = True
    held.add_strip(1.8e9, 200, max(blocks, key=len))
    assert len(messages.encode(held._held[0].model_copy(update={"now": 1.8e9 + 0.123}))) <= 800


def test_samples_wait_while_the_disk_takes_nothing(tmp_path):
    said, folder = [], tmp_path / "data"
    store = Store(folder, said.append)
    folder.rmdir()
    for line in (b"1,2,3\n", b"4,5,6\n"):
        store.write([line], "{}")
    folder.mkdir()
    store.close([], "{}")
    (path,) = folder.glob("*.signal")
    with path.open("rb") as packed:
        assert b"".join(read(packed)).endswith(b"1,2,3\n4,5,6\n")
    assert len(said) == 1


def test_the_ecg_is_drawn_and_a_gap_is_left_blank():
    top, bottom = braille(np.array([-1, -1, 1, -1, -1, np.nan, np.nan]), 3, 2)
    assert (top[0] != "⠀", top[2], bottom[2]) == (True, "⠀", "⠀")
