"""A past call as it happened: video, sound, pictures, map, vitals and timeline, in step."""

import asyncio
import bisect
import contextlib
import functools
import tempfile
from dataclasses import dataclass
from datetime import datetime, timedelta

from PyQt6.QtCore import QSignalBlocker, Qt, QTimer
from PyQt6.QtGui import QImage
from PyQt6.QtWidgets import QDialog, QGridLayout, QHBoxLayout, QSlider, QVBoxLayout, QWidget

from control_protocol import api
from control_protocol.location import Location
from dispatcher_gui.connection.client import ApiError, Client, NotFound
from dispatcher_gui.connection.earpiece import Earpiece
from dispatcher_gui.connection.link import Link
from dispatcher_gui.connection.player import Player
from dispatcher_gui.panels.map import MapPanel
from dispatcher_gui.panels.map_tiles import Tiles
from dispatcher_gui.panels.stage import PicturesPanel, VideoPanel
from dispatcher_gui.panels.timeline import TimelinePanel
from dispatcher_gui.patient.vitals import VitalsRow
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.theme import Label, Panel, ServerClock, button

TICK_MS = 33
STEP_S = 5


@dataclass(frozen=True)
class Past:
    call: api.Call
    events: list[api.Event]
    vitals: list[api.Vital]
    player: Player


async def load(client: Client, call: api.Call, earpiece: Earpiece) -> Past:
    """The recording is kept in a file with no name, which goes when the replay does."""
    events, vitals = await client.events(call.id), await client.vitals(call.id)
    length_s = ((call.ended_at or call.started_at) - call.started_at).total_seconds()
    play = functools.partial(earpiece.add, "replay")
    try:
        with contextlib.ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.TemporaryFile())
            with contextlib.suppress(NotFound):
                await client.recording(call.id, file)
            player = await asyncio.to_thread(Player, file, length_s, play)
            on_failure.pop_all()
    except (OSError, ValueError) as error:
        raise ApiError(f"it cannot be replayed: {error}") from error
    return Past(call, events, vitals, player)


class _Clock(ServerClock):
    def __init__(self, at: datetime) -> None:
        self.at = at

    def now(self) -> datetime:
        return self.at


class Replay(QDialog):
    def __init__(self, parent: QWidget, link: Link, tiles: Tiles, past: Past) -> None:
        super().__init__(parent)
        self.past, self.player = past, past.player
        self._link, self._clock = link, _Clock(past.call.started_at)
        self._events_shown, self._vitals_shown = -1, 0
        self.video, self.pictures, self.map = VideoPanel(), PicturesPanel(), MapPanel(tiles)
        self.vitals, self.timeline = VitalsRow(self._clock), TimelinePanel()
        self.play, self.time = button("Play"), Label()
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, round(1000 * self.player.length_s))
        self.slider.setPageStep(1000 * STEP_S)
        self.slider.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._lay_out()
        self._connect()
        # The tiles show numbers only for a call in progress.
        as_then: dict[str, object] = {"state": api.State.ACTIVE, "device": None, "alarms": []}
        self.vitals.show_call(past.call.model_copy(update=as_then))
        self.video.blur.setChecked(link.preferences.blur)
        self.video.status.say("RECORDED", "caution")
        gone = "No video at this moment" if self.player.has_sound else "No sound or video was kept"
        self.video.view.placeholder = gone
        for event in past.events:
            self.timeline.add(event)
        self.setWindowTitle("Replay")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(1280, 690)
        self.play.setFocus()
        theme.bring_up(self)

    def _lay_out(self) -> None:
        call = self.past.call
        simulated = " (SIMULATED)" * bool(call.device and call.device.simulated)
        who = theme.one_line(call.caller.label)[:60] + simulated
        title = f"Replay of {theme.date_and_time(call.started_at)}: {who}"
        stage, transport, side = QHBoxLayout(), QHBoxLayout(), QVBoxLayout()
        stage.addWidget(self.video, 1)
        stage.addWidget(self.pictures, 1)
        stage.addWidget(self.vitals.wearable, 3)
        self.video.column.addWidget(self.vitals.face)
        self.play.setFixedWidth(80)
        for widget in (self.play, self.slider, self.time):
            transport.addWidget(widget)
        QVBoxLayout(framed := Panel()).addWidget(self.timeline)
        for panel, stretch in ((self.map, 1), (framed, 2)):
            panel.setFixedWidth(340)
            side.addWidget(panel, stretch)
        grid = QGridLayout(self)
        grid.addWidget(Label(title, "large", shrinks=True), 0, 0, 1, 2)
        grid.addLayout(stage, 1, 0)
        grid.addWidget(self.vitals, 2, 0)
        grid.addLayout(side, 1, 1, 2, 1)
        grid.addLayout(transport, 3, 0, 1, 2)
        grid.setRowStretch(1, 1)
        for each in (*(t.measure for t in self.vitals.tiles.values()), self.vitals.pressure.set_up):
            each.hide()

    def _connect(self) -> None:
        player, call = self.player, self.past.call
        self.play.clicked.connect(lambda: player.play(not player.is_playing))
        self.slider.valueChanged.connect(lambda at_ms: player.seek(at_ms / 1000))
        self.timeline.picked.connect(
            lambda event: player.seek((event.at - call.started_at).total_seconds() + 0.001)
        )
        self.pictures.wanted.connect(lambda picture: self._link.load_picture(call.id, picture))
        self._link.picture_arrived.connect(self._picture_arrived)
        self.video.blur.toggled.connect(self.pictures.set_blurred)
        self.finished.connect(player.close)
        self.destroyed.connect(player.close)
        theme.give_key(self.play, "Space")
        theme.give_key(self.video.blur, "Alt+B")
        theme.give_key(self.slider, "Left", lambda: player.step(-STEP_S))
        theme.give_key(self.slider, "Right", lambda: player.step(STEP_S))
        theme.give_key(self.slider, "Home", lambda: player.seek(0))
        timer = QTimer(self)
        timer.timeout.connect(self._tick)
        timer.start(TICK_MS)

    def _picture_arrived(self, call_id: str, picture: api.Picture, image: QImage) -> None:
        if call_id == self.past.call.id:
            self.pictures.show_picture(picture, image)

    def _tick(self) -> None:
        player, position_s = self.player, self.player.position_s
        self._clock.at = now = self.past.call.started_at + timedelta(seconds=position_s)
        if player.image is not self.video.view.image:
            self.video.view.show_image(player.image)
        self._show_events(now)
        self._show_vitals(now)
        self.play.setText("Pause" if player.is_playing else "Play")
        lengths = f"{theme.minutes(position_s)} of {theme.minutes(player.length_s)}"
        self.time.setText(f"{lengths}, {theme.time_of_day(now)}")
        if not self.slider.isSliderDown() and not player.is_seeking:
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(1000 * position_s))

    def _show_events(self, now: datetime) -> None:
        due = bisect.bisect(self.past.events, now, key=lambda event: event.at)
        if due == self._events_shown:
            return
        if due < self._events_shown:
            self.pictures.clear()
            self.map.clear()
        self._events_shown, events = due, self.past.events[:due]
        self.timeline.mark(now, events[-1] if events else None)
        self.map.add(events)
        for event in events:
            if event.kind == "image":
                self.pictures.expect(api.Picture.model_validate(event.data))
        if fix := next((event for event in reversed(events) if event.kind == "location"), None):
            self.map.show_location(Location.model_validate(fix.data))

    def _show_vitals(self, now: datetime) -> None:
        due = bisect.bisect(self.past.vitals, now, key=lambda vital: vital.at)
        if due < self._vitals_shown:
            self.vitals.clear()
            self._vitals_shown = 0
        self.vitals.add(self.past.vitals[self._vitals_shown : due])
        self._vitals_shown = due
        self.vitals.tick()
