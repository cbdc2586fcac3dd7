"""Finding, replaying and exporting calls in the real console, even after a crash."""

import json
import math
import time
import zipfile
from datetime import datetime
from html.parser import HTMLParser

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFileDialog, QLabel, QLineEdit

from caller_agent.hardware.simulated import SimulatedVoice
from dispatcher_gui.windows.replay import Replay
from tests.sip_control.export.test_export import frames_of, rows, sound_of
from tests.support.agents import MEASURING_S
from tests.support.console import Ear, Seat, pixels
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Agent, Call, Server, free_port, run


def find(seat, query):
    history = seat.desk.doings.history
    seat.press("Ctrl+F")
    history.query.setText(query)
    seat.press("Return", history)
    seat.until(lambda: history.status.text() == "1 call")
    return history


def save_export(seat, button, path):
    seat.click(button)
    dialog = seat.opened(QFileDialog)
    dialog.findChild(QLineEdit).setText(str(path))
    dialog.accept()
    seat.until(path.exists)
    return zipfile.ZipFile(path)


def seconds_into(call, at):
    began = datetime.fromisoformat(call.get()["started_at"])
    return (datetime.fromisoformat(at) - began).total_seconds()


def is_red(frame):
    red, green, _ = frame.mean(axis=(0, 1))
    return red > 2 * green


class TimedEar(Ear):
    """It also notes when it is given each piece, by `clock`."""

    def __init__(self, clock):
        super().__init__()
        self.clock, self.pieces = clock, []

    def write(self, pcm):
        super().write(pcm)
        self.pieces.append((self.clock(), pcm))


def test_a_replay_keeps_video_sound_vitals_and_timeline_in_step(server, tmp_path):
    voice = signals.write_tone(tmp_path / "voice.wav", 440)
    flags = ("--camera=simulated", "--microphone", voice, "--name=Replayed", "--location=1,2,30")
    with Agent(server.sip_port, "builtin", *flags):
        call = server.ringing().answer()
        began_s = datetime.fromisoformat(call.get()["started_at"]).timestamp()
        call.sees()
        unchanged_s = time.time() - began_s
        call.hears(440)
        call.apply("microphone", False)
        call.apply("measure", "pulse")  # The simulated finger turns the picture red.
        call.sees(is_red)
        changed_s = time.time() - began_s
        call.vital("pulse", timeout_s=MEASURING_S)
        call.apply("microphone", True)
        call.hears(440)
        call.post("hangup")
    assert unchanged_s < seconds_into(call, call.event("Measure pulse: applied")["at"]) < changed_s
    pulse = next(vital for vital in call.get("vitals") if vital["value"])
    read_s = seconds_into(call, pulse["at"])

    with Seat(server.url, speaker=(ear := TimedEar(lambda: math.nan))) as seat:
        seat.click(find(seat.log_in("bob"), "replayed").replay)
        replay = seat.opened(Replay)
        player, view, tile = replay.player, replay.video.view, replay.vitals.tiles["pulse"]

        def shows_red():
            return is_red(pixels(view.image))

        def go_to(at_s):
            replay.slider.setValue(math.ceil(1000 * at_s))
            seat.until(lambda: not player.is_seeking)
            replay._tick()

        def has_played_the_change():
            at_s = replay.slider.value() / 1000
            if view.image and not unchanged_s <= at_s <= changed_s:
                assert shows_red() == (at_s > changed_s)
            return at_s > changed_s + 1

        assert player.is_playing
        go_to(0.001)
        ear.clock = lambda: player.position_s
        seat.until(has_played_the_change)
        seat.press("Space", replay)
        played = [(at_s, signals.level_at(pcm, 440, last_s=0.02)) for at_s, pcm in ear.pieces[:]]
        last_heard_s = max(at_s for at_s, level in played if at_s < read_s and level > 100)
        assert any(level > 3000 for _, level in played)
        assert unchanged_s < last_heard_s < changed_s + 0.7
        go_to(unchanged_s)
        assert not shows_red()
        go_to(read_s + 0.001)
        assert (tile.value.text(), shows_red()) == (f"{pulse['value']:.0f}", True)
        go_to(read_s - 0.1)
        assert (tile.value.text(), replay.map.location.radius_m) == ("– –", 30)
        started = next(event for event in replay.past.events if "Video started" in event.text)
        replay.timeline.picked.emit(started)
        seat.until(lambda: view.image and not shows_red())
        seat.press("Home", replay)
        seat.until(lambda: view.image is None)
    seen = server.log_in("sam").get("/api/audit", params={"call_id": call.id, "user": "bob"}).json()
    assert "recording" in [line["detail"] for line in seen]


def flows_evenly(seat, ear, for_s):
    """Until sound and video have both come for that long with no stall. Gives the time by then."""
    frames_s = []
    seat.window.link.video_changed.connect(lambda: frames_s.append(time.time()))

    def is_even(times_s, now_s):
        recent_s = [at_s for at_s in times_s if at_s > now_s - for_s]
        return np.diff([now_s - for_s, *recent_s, now_s]).max() < 0.3

    def even_until():
        now_s, sounds_s = time.time(), [at_s for at_s, _ in ear.pieces]
        return is_even(frames_s, now_s) and is_even(sounds_s, now_s) and now_s

    return seat.until(even_until, MEASURING_S)


def level_at_the_end(pcm, pitch_hz):
    """Over the last half second of sound, in pieces, since a late packet shifts a tone's phase."""
    end = 2 * np.flatnonzero(np.frombuffer(pcm, "<i2"))[-1]
    pieces = (pcm[: end - 1600 * back] for back in range(10))
    return np.mean([signals.level_at(piece, pitch_hz, last_s=0.05) for piece in pieces])


def test_after_kill_9_all_but_the_last_second_plays(tmp_path, chart_file):
    port, voice = f"--http-port={free_port()}", signals.write_tone(tmp_path / "voice.wav", 440)
    with (
        Server(tmp_path, port) as server,
        Seat(server.url, SimulatedVoice(700), ear := TimedEar(time.time)) as seat,
        Agent(server.sip_port, "builtin", "--camera", chart_file, "--microphone", voice) as agent,
    ):
        seat.log_in().click(seat.desk.header.answer)
        seat.sees()
        call_id, began = seat.desk.selected, seat.desk.call.started_at
        killed_s = flows_evenly(seat, ear, for_s=2) - began.timestamp()
        server.popen.kill()
        dead_s = time.time() - began.timestamp()
        agent.popen.kill()
        server.wait()
        with Server(tmp_path, port) as again:
            seat.until(lambda: call_id in seat.desk.calls and seat.desk.calls[call_id].ended_at)
            seat.desk.select(call_id)
            packed = save_export(seat, seat.desk.header.export, tmp_path / "call.zip")
            seat.press("Ctrl+R")
            replay = seat.opened(Replay)
            replay.player.seek(killed_s - 1.5)
            ear.pcm.clear()
            replay.player.play(True)
            seat.until(lambda: not replay.player.is_playing)
            assert min(level_at_the_end(bytes(ear.pcm), hz) for hz in (440, 700)) > 500
            assert replay.video.view.image.width() == 640
            ended_s = seconds_into(Call(again, call_id), seat.desk.call.ended_at.isoformat())
    sound, starts_s = sound_of(packed), json.loads(packed.read("manifest.json"))["starts_s"]
    ends_s = [np.flatnonzero(side)[-1] / 16000 for side in sound.T]
    ends_s += [starts_s["video-1.webm"] + frames_of(packed, "video-1.webm")[-1].time, ended_s]
    print(f"Lost of the caller, call-taker and video: {killed_s - np.array(ends_s[:3])} s")
    assert all(killed_s - 1 < end_s < dead_s + 0.2 for end_s in ends_s)
    assert (
        run("verify", tmp_path / "call.zip", "--key", server.data / "signing.pub").returncode == 0
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *(name for name, _ in attributes)}

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("<script>alert(1)</script>", "</td><iframe src=x onload=alert(1)>{{ 7 * 7 }}"),
        ("=cmd|' /C calc'!A0", '@SUM(1;+2)=HYPERLINK("x")'),
    ],
    ids=["markup", "formula"],
)
def test_a_callers_name_and_messages_stay_text_everywhere(tmp_path, name, message):
    with Server(tmp_path) as server, Seat(server.url) as seat, Peer(server.sip_port) as peer:
        desk = seat.log_in("sam").desk
        peer.local = f'"{name}" {peer.local}'
        peer.connect(server)
        peer.ask("MESSAGE", message, "text/plain")
        peer.say(type="location", location={"lat": 1, "lon": 2, "civic": {"RD": name}})
        peer.reads(70, method=name, note=message)
        peer.reads(None, sign="breathing", reason=message)
        seat.until(lambda: desk.chat.lines.toPlainText() == f"Caller: {message}")
        assert desk.header.name.text() == name
        peer.ask("BYE")
        seat.until(lambda: desk.call.ended_at)
        history = find(seat, name)
        assert [history.results.topLevelItem(0).text(column) for column in (1, 2)] == [name] * 2
        seat.click(history.replay)
        seat.opened(Replay)
        assert {label.textFormat() for label in desk.findChildren(QLabel)} == {
            Qt.TextFormat.PlainText
        }
        assert not any(name in widget.toolTip() for widget in desk.findChildren(QLabel))
        packed = save_export(seat, history.export, tmp_path / "call.zip")

        seat.click(history.legal_hold)
        seat.reply("Case 7")
        seat.until(lambda: history.results.topLevelItem(0).text(5).startswith("LEGAL HOLD"))
        seat.click(history.accesses)
        log = desk.doings.supervision.accesses
        seat.until(lambda: {"export", "legal hold", "view"} <= {line.action for line in log.things})

    page = Page(packed.read("report.html").decode())
    assert (page.text.count(name), page.text.count(message)) == (3, 3)
    assert not page.tags & {"script", "iframe", "onload", "src"}
    sheets = [rows(packed, sheet) for sheet in packed.namelist() if sheet.endswith(".csv")]
    cells = [cell for sheet in sheets for row in sheet for cell in row.values()]
    assert not any(cell.startswith(("=", "+", "@")) or ";+" in cell for cell in cells)
    assert {name.replace("'", ""), message} <= {cell.replace("'", "") for cell in cells}
