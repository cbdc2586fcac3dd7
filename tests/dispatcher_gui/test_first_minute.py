"""What one screen tells and does: the map, alarms, guidance, writing, keys, the wheel and blur."""

import contextlib
import io
import sqlite3
import sys

import numpy as np
import pytest
from PIL import Image
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QShortcut, QWheelEvent
from PyQt6.QtWidgets import QAbstractButton, QMenu

from control_protocol import geometry
from dispatcher_gui.keys import keys_of
from dispatcher_gui.panels.mercator import View
from dispatcher_gui.windows.dispatch import DispatchDialog
from tests.support import START_S
from tests.support.console import Ear, Seat, app, pixels
from tests.support.inputs import signals
from tests.support.peer import CONTROL, Peer
from tests.support.processes import Agent, Call, Process, Server, run
from tests.support.softphones import Baresip
from tests.support.web import serving

ALARM_HZ, WAITING_HZ = 960, 700
GREENWICH = {"lat": 51.4779, "lon": 0.0, "radius_m": 20}
GREEN, YELLOW = (0, 160, 0), (200, 200, 0)


@pytest.fixture
def ear():
    return Ear()


@pytest.fixture
def seat(server, ear):
    with Seat(server.url, speaker=ear) as seat:
        yield seat.log_in()


@pytest.fixture
def default_preferences_afterwards(server):
    yield
    for name in ("bob", "sam"):
        with contextlib.closing(server.log_in(name)) as http:
            http.put("/api/preferences", json={}).raise_for_status()


def shown(widget):
    return pixels(widget.grab().toImage()).astype(int)


def png(colour):
    Image.new("RGB", (256, 256), colour).save(tile := io.BytesIO(), "PNG")
    return tile.getvalue()


def write_mbtiles(path, *tiles):
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        file.execute("CREATE TABLE metadata (name, value)")
        file.execute("CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)")
        file.execute("INSERT INTO metadata VALUES ('attribution', '<a>&copy; Us</a>')")
        file.executemany("INSERT INTO tiles VALUES (?, ?, ?, ?)", tiles)
    return path


def turn_wheel(widget, eighths):
    how = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase)
    app().sendEvent(
        widget, QWheelEvent(QPointF(), QPointF(), QPoint(), QPoint(0, eighths), *how, False)
    )


def obey(peer):
    command = peer.hear("command")
    peer.say(type="result", id=command["id"], status="applied", value=command.get("value"))
    return command["control"], command.get("value")


def test_the_map_draws_the_shape_to_scale_and_the_track_with_no_tiles(server, seat, peer):
    chart, here = seat.desk.map, (-33.9, 179.9999)  # Its shape lies across the 180th meridian.
    seat.shows(peer.connect(server))
    peer.say(type="location", location={"civic": {"RD": "Elm"}})
    seat.until(lambda: chart.location)
    assert (chart.view, chart.accessibleDescription()) == (None, "Elm")
    start = geometry.travel(here, 0, 30)
    peer.say(type="location", location={"lat": start[0], "lon": start[1]})
    axes = {"semi_major_m": 120, "semi_minor_m": 40, "orientation_deg": 90}
    shape = {"kind": "ellipse", "points": [here], **axes}
    peer.say(type="location", location={"lat": here[0], "lon": here[1], "shape": shape})
    seat.until(lambda: chart.track == [start, here] and chart.location.shape)
    rows, columns = np.nonzero((shown(chart) == (0x2F, 0x8F, 0xFF)).all(axis=2))
    sizes_m = np.array([np.ptp(columns), np.ptp(rows)]) * chart.view.metres_per_pixel
    assert sizes_m == pytest.approx([240, 80], abs=6)
    fitted = chart.view
    for key in ("Alt+G", "-", "Right"):
        seat.press(key)
    assert (chart.view.zoom, chart.view.x > fitted.x) == (fitted.zoom - 1, True)
    seat.press("0")
    assert chart.view == fitted


def test_tiles_are_where_the_world_has_them():
    view = View.fitting([(51.5074, -0.1278)], 300, 200)  # London.
    assert [tile for tile, *_ in view.tiles(10, 1, 1)] == [(10, 511, 340)]


def test_the_map_takes_tiles_from_a_file_then_from_the_named_server(tmp_path):
    # East of Greenwich at zoom 12, with rows counted from the south.
    file = write_mbtiles(tmp_path / "map.mbtiles", (12, 2048, 4095 - 1362, png(GREEN)))
    asked = []

    def tile_server(path, headers, body):
        asked.append(path)
        return 200, png(YELLOW)

    with serving(tile_server) as url:
        config = f'[map]\nmbtiles = "{file}"\ntile_url = "{url}/{{z}}/{{x}}/{{y}}"\nmax_zoom = 12'
        with (
            Server(tmp_path, config=config) as server,
            Seat(server.url) as seat,
            Peer(server.sip_port) as peer,
        ):
            chart = seat.log_in().desk.map
            peer.connect(server)
            peer.say(type="location", location=GREENWICH)
            seat.until(lambda: (shown(chart)[80, [30, -30]] == (YELLOW, GREEN)).all())
            assert (asked, seat.desk.doings.tiles.credit) == (["/12/2047/1362"], "© Us")
    vector = write_mbtiles(tmp_path / "vector.mbtiles", (0, 0, 0, b"\x1f\x8b"))
    (tmp_path / "bad.toml").write_text(f'[map]\nmbtiles = "{vector}"')
    ports = ("--sip-port=0", "--http-port=0", "--ftp-port=0")
    refused = run("serve", "--data", tmp_path / "data", "--config", tmp_path / "bad.toml", *ports)
    assert "vector tiles cannot be drawn" in refused.stderr


def test_an_alarm_is_seen_in_words_and_heard_until_it_is_acknowledged(server, seat, peer, ear):
    desk, tile = seat.desk, seat.desk.pulse
    peer.invite()
    seat.until(lambda: signals.level_at(ear.pcm, WAITING_HZ) > 1500)
    seat.press("F2")
    peer.ok = peer.acknowledge(peer.expect(200))
    peer.talk(500)
    seat.stop_clock()
    peer.reads(140, 4, quality=0.6)
    seat.until(lambda: tile.verdict.text() == "▲ HIGH?")
    assert not desk.bar.alarm.isVisible()
    peer.reads(140, 3)
    seat.until(desk.bar.alarm.isVisible)
    assert desk.bar.alarm.text().startswith("▲ Pulse high: 140 /min (normal 60–100, if an adult)")
    seat.until(lambda: min(signals.level_at(ear.pcm, hz) for hz in (ALARM_HZ, 500)) > 2000)
    seat.press("F9")
    seat.logged("ann acknowledged: Pulse high")
    seat.until(lambda: not desk.bar.alarm.isVisible())
    ear.pcm.clear()
    seat.until(lambda: len(ear.pcm) > 3.1 * 32000)  # A whole cycle of the tone.
    assert signals.level_at(ear.pcm, ALARM_HZ, last_s=3) < 20

    seat.press("Alt+A")
    seat.reply("3 months")
    seat.until(lambda: tile.gauge.caption == "Normal 90–150, 0–5 months")
    peer.reads(141, 3)
    seat.logged("Pulse is back in its range")
    seat.until(lambda: list(tile.trend.values.values()) == [140] * 7 + [141] * 3)
    assert (tile.value.text(), tile.verdict.text(), tile.gauge.value) == ("141", "", 141)
    assert desk.vitals.pressure.gauge.caption == "No normal range for this age"


@pytest.mark.parametrize("has_written", [False, True])
def test_one_key_sets_the_phone_up_but_never_puts_a_silent_caller_on_loudspeaker(
    server, seat, peer, has_written
):
    desk = seat.desk
    seat.shows(peer.connect(server))
    values = {"speaker": False, "facing": "front", "measure": "off"}
    peer.hello(controls=list(values), values=values, measurements=["pulse"])
    if has_written:
        peer.ask("MESSAGE", "hiding", "text/plain")
        seat.logged("hiding")
    seat.logged("Phone has 3 controls")
    seat.press("F5")
    due = [("speaker", True), ("facing", "rear"), ("measure", "pulse")][has_written:]
    assert [obey(peer) for _ in due] == due
    seat.until(desk.guide.isVisible)
    seat.press("Alt+X")
    text = peer.receive(lambda m: m.kind == "MESSAGE" and m["Content-Type"] != CONTROL)
    peer.respond(text, 200)
    assert text.body == desk.guide.words.text()
    assert "fingertip lightly over the whole camera lens" in desk.guide.words.text()


def test_one_click_asks_a_softphone_for_video_and_measures_from_it(server, seat, tmp_path):
    with Baresip(tmp_path, account=";regint=0") as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{server.sip_port}")
        seat.shows(call := server.ringing().answer())
        call.apply("camera", False)
        seat.until(lambda: "video" not in seat.desk.call.streams)
        seat.click(seat.desk.pulse.measure)
        seat.until(seat.desk.guide.isVisible)
        assert (call.get()["measuring"], call.get()["streams"]) == ("pulse", ["audio", "video"])


@pytest.mark.usefixtures("default_preferences_afterwards")
def test_quick_messages_are_edited_and_follow_the_call_taker(server, peer):
    with Seat(server.url) as seat:
        settings = seat.log_in("bob").desk.doings.settings
        seat.press("Ctrl+,")
        settings.messages.setPlainText("Stay & wait\n\n¿Dónde está?")
        seat.click(settings.save)
        seat.until(settings.isHidden)
    with Seat(server.url) as seat:
        peer.invite()
        seat.log_in("bob").click(seat.desk.header.answer)
        peer.acknowledge(peer.expect(200))
        seat.click(seat.desk.chat.quick)
        menu = seat.opened(QMenu)
        menu.actions()[0].trigger()
        menu.close()
        peer.respond(first := peer.expect("MESSAGE"), 200)
        seat.press("Alt+2")
        second = peer.receive(lambda m: m.kind == "MESSAGE" and m["CSeq"] != first["CSeq"])
        peer.respond(second, 200)
        assert [first.body, second.body] == ["Stay & wait", "¿Dónde está?"]


def test_notes_and_the_dispatch_decision_stay_with_their_call(server, seat, peer):
    desk, call = seat.desk, seat.shows(peer.connect(server))
    seat.press("F10")
    dialog = seat.opened(DispatchDialog)
    seat.click(dialog.confirm)
    assert dialog.problem.text().startswith("Choose a service, or say")
    dialog.services["ambulance"].click()
    dialog.note.setText("Medic 4")
    seat.click(dialog.confirm)
    seat.until(lambda: desk.header.sent.text() == "✓ Dispatched ambulance, immediate: Medic 4")
    assert call.get()["dispatch"]["by"] == "ann"
    seat.closed(DispatchDialog)
    desk.details.note.setText("Dog in the ")
    seat.press("Ctrl+F12")
    seat.shows(call, "ended")
    with Peer(server.sip_port) as later:
        later.invite()
        seat.until(lambda: desk.queue.heading.text() == "1 WAITING")
        assert desk.selected == call.id  # A new call does not cut the wrapping up short.
        seat.press("F2")
        assert desk.details.note.text() == ""
        later.acknowledge(later.expect(200))
        seat.until(lambda: desk.call.state == "active")
        desk.select(call.id)
    seat.press("Alt+N")
    desk.details.note.end(False)
    seat.type("garden")
    assert call.event("Note by")["text"] == "Note by ann: Dog in the garden"


def test_every_button_has_a_key_of_its_own_and_the_keys_reach_the_phone(server, seat, peer):
    desk = seat.desk
    buttons = [b for b in desk.findChildren(QAbstractButton) if b.window() is seat.window]
    assert len(buttons) > 35
    assert [button.text() for button in buttons if not button.property("key")] == []
    keys = [key.key for group in keys_of(desk).values() for key in group]
    assert len(keys) == len(set(keys))
    assert not any(shortcut.key().isEmpty() for shortcut in desk.findChildren(QShortcut))
    seat.shows(peer.connect(server))
    peer.hello(controls=[*desk.controls.buttons, "zoom", "volume"], values={"zoom": 1})
    seat.logged("Phone has 11 controls")
    seat.press("Alt+N")  # They work while typing, and type nothing.
    controls = ("camera", "torch", "speaker", "microphone", "facing", "snapshot", "focus", "locate")
    for key, control in zip("CTSMFPOL=", [*controls, "zoom"], strict=True):
        seat.press(f"Alt+{key}")
        assert obey(peer)[0] == control
    assert desk.details.note.text() == ""
    seat.press("Ctrl+2")
    desk.controls.sliders["volume"].slider.setFocus()
    seat.press("Right")
    assert obey(peer) == ("volume", 6)
    seat.press("F1")
    assert desk.key_sheet.isVisible()


@pytest.mark.usefixtures("default_preferences_afterwards")
def test_the_wheel_zooms_and_video_and_pictures_can_start_blurred(server, chart_file):
    def sharpness(widget):
        """The square's edge, along a row above the word "Blurred"."""
        image = shown(widget)
        row = image[len(image) // 2 - 14, :, 1]
        middle = row[len(row) // 4 : -len(row) // 4]
        return np.abs(middle[3:] - middle[:-3]).max()

    server.log_in("sam").put("/api/preferences", json={"blur": True}).raise_for_status()
    with Seat(server.url) as seat, Agent(server.sip_port, "builtin", "--camera", chart_file):
        desk = seat.log_in("sam").desk
        seat.click(desk.header.answer)
        seat.sees()
        seat.click(desk.controls.buttons["snapshot"])
        seat.until(lambda: desk.pictures.view.image)
        assert max(map(sharpness, (desk.video.view, desk.pictures.view))) < 20
        seat.press("Alt+B")
        assert min(map(sharpness, (desk.video.view, desk.pictures.view))) > 80
        for eighths in (120, 60, 60, 240):
            turn_wheel(desk.video.view, eighths)
        seat.sees(lambda f: abs(signals.square_width(f) - 1.92 * signals.SQUARE_PIXELS) <= 4)
        Call(server, desk.selected).when(lambda call: call["device"]["values"]["zoom"] == 13)


def fit_with_everything_showing(url):
    """In a process of its own, since Qt reads its scale only once."""
    with Seat(url) as seat:
        desk = seat.log_in("sam").desk
        seat.stop_clock()
        print("Seated", flush=True)
        seat.until(lambda: desk.call and desk.call.held_by)
        seat.until(lambda: desk.bar.alarm.isVisible() and desk.guide.isVisible())
        desk.faults.show()
        desk.pictures.show()
        seat.window.resize(1366, 700)
        app().processEvents()
        buttons = [b for b in desk.findChildren(QAbstractButton) if b.isVisible()]
        squeezed = [b.text() for b in buttons if b.width() < b.sizeHint().width()]
        image = seat.window.grab()
        print("Drawn", image.width(), image.height(), squeezed)


@pytest.mark.parametrize("scale", [1, 2])
def test_it_fits_a_small_screen_and_a_dense_one(server, peer, scale):
    values = {"measure": "pressure", "speaker": False, "microphone": False, "facing": "front"}
    code = f"from {__name__} import *; fit_with_everything_showing({server.url!r})"
    with Process(command=[sys.executable, "-c", code], env={"QT_SCALE_FACTOR": str(scale)}) as it:
        it.expect("^Seated", timeout_s=START_S)
        call = peer.connect(server)
        peer.hello(controls=list(values), values=values, measurements=["pressure"], simulated=True)
        peer.say(type="location", location=GREENWICH | {"civic": {"NAM": "A long name " * 20}})
        peer.reads(180, 3)
        call.post("hold")
        assert it.expect("^Drawn (.*)")[1] == f"{1366 * scale} {700 * scale} []"
