"""`firstminute monitor`, with a simulated wearer."""

import contextlib
import csv
import io
import json
import os
import pty
import socket
import threading
import time
import tty
from datetime import datetime

import numpy as np
import pytest
from fhirclient.models.bundle import Bundle

from tests.support import PATIENCE_S, START_S, until
from tests.support.agents import MEASURING_S
from tests.support.console import Seat
from tests.support.inputs import patients
from tests.support.network import Wire
from tests.support.processes import Call, Process, Server, free_port, run
from vital_signs.packing import file

QUIET = ("--microphone=none", "--speaker=none")

pytestmark = pytest.mark.timeout(300)


class Wearer(threading.Thread):
    """Writes lines in real time, and notes when it began, how many, and how late at worst."""

    def __init__(self, write, lines):
        super().__init__(daemon=True)
        self.write, self.lines, self.sent = write, lines, 0
        self.late_s = 0
        self.stopped, self.began_s = threading.Event(), time.time()
        self.start()

    def run(self):
        while not self.stopped.wait(0.02) and self.sent < len(self.lines):
            due = min(len(self.lines), round(200 * (time.time() - self.began_s)))
            self.write(b"".join(self.lines[self.sent : due]))
            self.late_s = max(self.late_s, time.time() - self.began_s - self.sent / 200)
            self.sent = due

    def stop(self):
        self.stopped.set()
        self.join()
        return self.lines[: self.sent]


@contextlib.contextmanager
def on_a_serial_port(lines, *flags):
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    with (
        open(ours, "wb", 0),
        open(theirs, "rb", 0),
        Process("monitor", os.ttyname(theirs), *QUIET, *flags) as monitor,
    ):
        monitor.expect("^Connected to /dev/pts")
        wearer = Wearer(lambda data: os.write(ours, data), lines)
        try:
            yield monitor, wearer
        finally:
            wearer.stop()


def stored_pieces(folder):
    pieces = []
    for path in sorted(folder.glob("*.signal")):
        with path.open("rb") as packed, contextlib.suppress(file.CutShort):
            pieces.extend(file.read(packed))
    return [[line for line in piece.splitlines(True) if line[:1] not in b"#e"] for piece in pieces]


def stored(folder):
    return [line for piece in stored_pieces(folder) for line in piece]


def test_a_wearer_deteriorates_while_the_network_comes_and_goes(server, tmp_path):
    course = [(0, 70, 36.8, 122), (2, 70, 36.8, 122), (3, 90, 38.9, 110), (12, 100, 39, 104)]
    lines = patients.sensor_lines([*course, (13, 165, 39.1, 96)], 100)
    sent = [*lines[:900], b"51\xff,3\n", *lines[901:]]
    with Wire(server.sip_port) as wire, Seat(server.url) as seat:
        desk, wire.is_cut = seat.log_in().desk, True
        headers = seat.watch_calls(lambda: (desk.header.alert.text(), desk.header.location.text()))
        flags = (f"--server=127.0.0.1:{wire.port}", "--clinician=sip:clinic@127.0.0.1")
        flags += ("--call=urn:service:sos", "--name=Simulated wearer", "--location=33.2,-97.1,9")
        flags += ("--linger=3", "--countdown=2", f"--data={tmp_path}")
        flags += (f"--speaker={tmp_path}/speaker.wav",)
        with on_a_serial_port(sent, *flags) as (monitor, wearer):
            monitor.expect("^CAUTION: temperature 3[89].. °C has stayed high")
            monitor.expect("cannot be reached yet")
            assert server.calls(needs_attention=True) == []
            wire.is_cut = False
            seat.until(
                lambda: any(
                    alert.startswith("▲ Caution: temperature") and "33.20000" in location
                    for alert, location in headers
                )
            )

            monitor.expect("^CRITICAL: heart rate 1[56]. /min", timeout_s=MEASURING_S)
            seat.click(desk.header.answer)
            seat.until(lambda: desk.vitals.wearable.values["heart_rate"].text().startswith("16"))
            call, panel = Call(server, desk.selected), desk.vitals.wearable
            assert (panel.isVisible(), panel.values["temperature"].text()) == (True, "39.1")
            assert panel.values["spo2"].text() == "– –"
            seat.until(lambda: np.nanmax(panel.waveform.curve.getData()[1], initial=0) > 50)
            seat.logged("a wearable monitor has called: heart rate")
            seat.logged("Alarm: Heart rate high")
            assert desk.call.device.values["speaker"]

            wire.is_cut = True
            seat.until(lambda: panel.values["heart_rate"].text() == "– –")
            wire.is_cut = False
            seat.until(lambda: panel.values["heart_rate"].text().isdigit())
            wanted = [b",,\n" if b"\xff" in line else line for line in wearer.stop()]

            def rows():
                sheet = call.http.get(f"{call.path}/monitor.csv").content.decode("utf-8-sig")
                return list(csv.reader(io.StringIO(sheet)))[1:]

            until(lambda: len(rows()) >= len(wanted), pause=lambda: time.sleep(0.3))
            call.post("hangup")
            monitor.expect("A callback within 30 minutes")
    assert [f"{','.join(row[1:])}\n".encode() for row in rows()] == wanted == stored(tmp_path)
    times_s = [datetime.fromisoformat(row[0]).timestamp() for row in rows()]
    due_s = wearer.began_s + np.arange(len(wanted)) / 200
    assert times_s == pytest.approx(due_s, abs=0.5 + wearer.late_s, rel=0)
    assert monitor.matching("1 damaged lines skipped")

    vitals = call.get("vitals")
    assert vitals[0]["at"] < call.get()["started_at"]
    assert len({(vital["sign"], vital["at"]) for vital in vitals}) == len(vitals)
    assert all(vital["details"]["device"] for vital in vitals)
    alerts = [each["alert"]["headline"] for each in reversed(server.calls(needs_attention=True))]
    assert alerts[0].startswith("Caution: temperature")
    assert len({headline[:16] for headline in alerts}) == len(alerts) > 1
    packed = call.export()
    assert len(packed.read("monitor.csv").splitlines()) == len(wanted) + 1
    assert "Temperature, from a device" in packed.read("report.html").decode()
    found = [entry.resource for entry in Bundle(json.loads(packed.read("fhir.json"))).entry[2:]]
    assert {each.code.coding[0].code for each in found} == {"8867-4", "8310-5", "85354-9"}


def test_the_wearer_cancels_and_then_calls_by_hand_while_the_server_is_down(tmp_path):
    port = free_port()
    flags = (f"--server=127.0.0.1:{port}", "--call=sip:911@127.0.0.1", "--clinician=sip:a@b")
    lines = patients.sensor_lines([(0, 70, 36.8, 60)], 60)
    with on_a_serial_port(lines, *flags, "--transport=tcp", "--countdown=60") as (monitor, _):
        monitor.expect("^Calling for help in 60 s")
        monitor.press("x")
        monitor.expect("^Cancelled")
        monitor.press("c")
        monitor.expect("Dialling again")
        with Server(tmp_path, f"--sip-port={port}", "--auto-answer") as server:
            server.active().event("called: the wearer asked for it")
            told = "The clinician has been told: the wearer has cancelled"
            monitor.expect(told, timeout_s=2 * PATIENCE_S)  # Its tries are up to 16 s apart.
            first = server.calls(needs_attention=True)[-1]
            assert first["alert"]["severity"] == "Severe"
            Call(server, first["id"]).event("Later: the wearer has cancelled")
    assert len(monitor.matching("^Calling for help in")) == 1


def test_a_socket_that_drops_and_a_power_cut(tmp_path):
    def all_but_the_last_second():
        count = len(stored(tmp_path))
        return count >= 50 + wearer.sent - 200 and count

    lines = patients.sensor_lines([(0, 70, 36.8, 120)], 60)
    with socket.create_server(("127.0.0.1", 0)) as sensor:
        sensor.settimeout(START_S)
        where = f"tcp://127.0.0.1:{sensor.getsockname()[1]}"
        with Process("monitor", where, f"--data={tmp_path}") as monitor:
            with sensor.accept()[0] as first:
                first.sendall(b"".join(lines[:50]) + b"51")
            with sensor.accept()[0] as second:
                wearer = Wearer(second.sendall, lines[50:])
                try:
                    until(lambda: wearer.sent > 450)
                    safe = until(all_but_the_last_second)
                finally:
                    sent = lines[:50] + wearer.stop()
                monitor.popen.kill()
    kept = stored(tmp_path)
    assert kept == sent[: len(kept)]
    assert len(kept) >= safe
    assert np.median([len(piece) for piece in stored_pieces(tmp_path)]) <= 200  # A second's worth.
    assert monitor.matching("again: it closed the connection")


def test_a_file_is_played_and_nobody_is_called_until_that_is_set_up(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"".join(patients.sensor_lines([(0, 70, 41, 120)], 4.5)))
    (tmp_path / "baseline.json").write_text('{"version": 2}')
    done = run("monitor", tmp_path / "a.csv", "--data", tmp_path, "--learn=1")
    assert "CRITICAL: temperature 41.0 °C is critically high. Phone for help" in done.stdout
    assert (done.returncode, "Calling" in done.stdout) == (0, False)
    assert b"".join(stored(tmp_path)) == (tmp_path / "a.csv").read_bytes()
    assert len(list(tmp_path.glob("baseline*.json"))) == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "give a SOURCE"),
        (["none.csv"], "no such file"),
        (["tcp://127.0.0.1"], "HOST:PORT"),
        (["/dev/null", "--limit=spo2=90,80,100,100"], "four rising numbers"),
        (["/dev/null", "--call=urn:service:sos"], "names no host"),
    ],
)
def test_slips_are_refused_at_once(flags, cause):
    assert cause in run("monitor", *flags).stderr


def test_trying_to_call_again_and_again_uses_nothing_up(tmp_path):
    def open_files():
        return len(os.listdir(f"/proc/{monitor.popen.pid}/fd"))

    flags = (f"--call=sips:911@127.0.0.1:{free_port()}", f"--speaker={tmp_path}/speaker.wav")
    with on_a_serial_port([], *flags) as (monitor, _):
        monitor.press("c")
        monitor.expect("^Cannot call yet")
        at_first = open_files()
        monitor.expect("^Cannot call yet", len(monitor.matching("^Cannot call yet")) + 2)
        until(lambda: open_files() <= at_first)  # More are open while it tries.
