"""All of the console's networking, on one thread. Methods return at once; signals bring news."""

import asyncio
import contextlib
import functools
import logging
import ssl
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime
from typing import TypeVar

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QImage

from control_protocol import api, cpr_script
from control_protocol.centre import MapInfo, Preferences
from control_protocol.controls import Value
from control_protocol.messages import Outcome
from control_protocol.patient import CuffReading, Deflation, Patient
from dispatcher_gui.connection.client import ApiError, Client, Unauthorized
from dispatcher_gui.connection.earpiece import Earpiece
from dispatcher_gui.connection.media import CallMedia, Headset, Use, read_image
from dispatcher_gui.connection.shift import RECENT_CALLS
from dispatcher_gui.widgets.signal import signal

logger = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 2.0
LOG_OUT_S = 0.4
MAX_TO_FOLLOW_UP = 1000

_T = TypeVar("_T")


class Link(QObject):
    logged_in = signal(str)
    login_failed = signal(str)
    disconnected = signal(str)
    synced = signal(api.Sync)
    call_changed = signal(api.Call)
    events_arrived = signal(str, list)
    vitals_arrived = signal(str, list)
    picture_arrived = signal(str, api.Picture, QImage)
    video_changed = signal()  # Collect the frame with `take_video`.
    control_finished = signal(str, str, Outcome)
    quality_arrived = signal(api.QualityUpdate)
    typing_arrived = signal(api.TypingUpdate)
    ladder_arrived = signal(str, list)
    faults_changed = signal(list)
    script_changed = signal(object)
    problem = signal(str)
    _answered = signal(object, object)

    def __init__(self, headset: Headset, trust: ssl.SSLContext | None = None) -> None:
        super().__init__()
        self.headset, self.earpiece = headset, Earpiece(headset.speaker)
        #: These four are known by the time of `logged_in`.
        self.is_supervisor, self.preferences = False, Preferences()
        self.map_info = MapInfo(max_zoom=None)
        self.expires_at: datetime | None = None
        #: The centre's own replaces it, each time that the server is met afresh.
        self.cpr_script = cpr_script.built_in()
        self._trust = trust
        self._serving: asyncio.Task[None] | None = None
        self._answered.connect(lambda then, result: self._loop.is_closed() or then(result))
        #: The names of the answering points that a call can be transferred to.
        self.transfer_targets: list[str] = []
        self._client: Client | None = None
        self._drafts: dict[str, str] = {}
        self._text_turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._media: dict[str, CallMedia] = {}
        self._wanted: dict[tuple[str, str], Value] = {}
        self._video: tuple[str, QImage | None] | None = None
        self._video_lock = threading.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        self._picture_turn = asyncio.Lock()
        self._thread = threading.Thread(target=self._loop.run_forever, name="network", daemon=True)
        self._thread.start()
        self._start(self.earpiece.run)

    def log_in(self, url: str, name: str, password: str) -> None:
        self._start(functools.partial(self._serve, url, name, password))

    def log_out(self) -> None:
        async def leave(client: Client) -> None:
            if self._serving is not None:
                self._serving.cancel()

        self.ask(leave)

    def answer(self, call_id: str) -> None:
        self.ask(lambda client: client.answer(call_id))

    def hang_up(self, call_id: str) -> None:
        self.ask(lambda client: client.hang_up(call_id))

    def control(
        self, call_id: str, name: str, value: Value, first: Sequence[tuple[str, Value]] = ()
    ) -> None:
        """The commands in `first` prepare for it; it is sent whatever comes of them."""

        async def send(client: Client) -> None:
            for step in (*first, (name, value)):
                await self._control(client, call_id, *step)

        self.ask(send)

    def call_back(self, call_id: str) -> None:
        self.ask(lambda client: client.call_back(call_id))

    def dismiss(self, call_id: str, note: str) -> None:
        self.ask(lambda client: client.dismiss(call_id, note))

    def enter(self, call_id: str, entry: Patient | CuffReading | Deflation) -> None:
        if isinstance(entry, Patient):
            self.ask(lambda client: client.describe_patient(call_id, entry))
        elif isinstance(entry, CuffReading):
            self.ask(lambda client: client.calibrate(call_id, entry))
        else:
            self.ask(lambda client: client.deflate(call_id, entry))

    def pair(self, call_id: str, second_id: str | None) -> None:
        self.ask(lambda client: client.pair(call_id, second_id))

    def transfer(self, call_id: str, target: str) -> None:
        async def transfer(client: Client) -> None:
            if reason := (await client.transfer(call_id, target)).reason:
                self.problem.emit(f"not transferred: {reason}")

        self.ask(transfer)

    def type(self, call_id: str, draft: str) -> None:
        """Keys can come faster than requests; only the newest draft is sent."""

        async def send(client: Client) -> None:
            self._drafts[call_id] = draft
            async with self._text_turns[call_id]:
                if self._drafts.get(call_id) == draft:
                    await client.type(call_id, draft)

        self.ask(send)

    def write(self, call_id: str, text: str) -> None:
        async def send(client: Client) -> None:
            self._drafts.pop(call_id, None)
            async with self._text_turns[call_id]:
                try:
                    reason = (await client.write(call_id, text)).reason
                except ApiError as error:
                    reason = str(error)
            if reason:
                self.problem.emit(f"not delivered ({reason}): {text}")

        self.ask(send)

    def load_ladder(self, call_id: str) -> None:
        async def load(client: Client) -> None:
            self.ladder_arrived.emit(call_id, await client.sip_messages(call_id))

        self.ask(load)

    def load_history(self, call_id: str) -> None:
        async def load(client: Client) -> None:
            self.events_arrived.emit(call_id, await client.events(call_id))
            self.vitals_arrived.emit(call_id, await client.vitals(call_id))

        self.ask(load)

    def load_picture(self, call_id: str, picture: api.Picture) -> None:
        async def load(client: Client) -> None:
            async with self._picture_turn:
                image = await read_image(await client.picture(call_id, picture.name), b"jpeg")
            self.picture_arrived.emit(call_id, picture, image)

        self.ask(load)

    def use_media(self, uses: dict[str, Use]) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._use_media, uses)

    def take_video(self) -> tuple[str, QImage | None] | None:
        """The call and its newest frame, or None for a frame once its video has stopped."""
        with self._video_lock:
            video, self._video = self._video, None
        return video

    def level(self, call_id: str) -> float:
        call_media = self._media.get(call_id)
        return call_media.level if call_media and call_media.is_hearing else 0

    def is_link_slow(self, call_id: str) -> bool:
        """Whether this console's own link, and not the caller's, limits the sound or video."""
        call_media = self._media.get(call_id)
        return call_media is not None and call_media.is_link_slow

    def close(self) -> None:
        async def stop() -> None:
            self._use_media({})
            for task in self._tasks:
                task.cancel()
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others, timeout=1)
            self._loop.stop()

        if self._thread.is_alive():
            asyncio.run_coroutine_threadsafe(stop(), self._loop)
            self._thread.join()
            self._loop.close()

    def ask(
        self,
        request: Callable[[Client], Awaitable[_T]],
        then: Callable[[_T], object] | None = None,
        otherwise: Callable[[str], object] | None = None,
    ) -> None:
        """`then` gets the result on Qt's thread. A failure goes to `otherwise`, or `problem`."""

        async def ask() -> None:
            if (client := self._client) is None:
                return
            try:
                reply: tuple[object, object] = (then, await request(client))
            except ApiError as error:
                reply = (otherwise or self.problem.emit, str(error))
            if reply[0] is not None and client is self._client:
                self._answered.emit(*reply)

        self._start(ask)

    def _start(self, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            try:
                await work()
            except ApiError as error:
                self.problem.emit(str(error))
            except Exception as error:
                logger.exception("a request failed")
                self.problem.emit(f"a request failed: {error!r}")

        def start() -> None:
            task = asyncio.create_task(run())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(start)

    async def _serve(self, url: str, name: str, password: str) -> None:
        client, self._serving = Client(url, name, password, self._trust), asyncio.current_task()
        try:
            await client.log_in()
            self.is_supervisor, self.expires_at = client.role == "supervisor", client.expires_at
            self.preferences = Preferences()
            with contextlib.suppress(ApiError):  # Nobody is kept from the calls for want of these.
                self.map_info = await client.map_info()
                self.preferences = await client.preferences()
            self._client = client
            self.logged_in.emit(name)
            await self._follow(client)
        except ApiError as error:
            self.login_failed.emit(str(error))
        finally:
            self._use_media({})
            self._client = None
            if client.role:
                with contextlib.suppress(ApiError, TimeoutError):
                    async with asyncio.timeout(LOG_OUT_S):
                        await client.log_out()
            await client.close()

    async def _follow(self, client: Client) -> None:
        cursor, wait_s = "", FIRST_RETRY_S
        while True:
            cause = "the server closed the connection"
            try:
                async with client.feed(cursor, as_console=True) as updates:
                    async for update in updates:
                        cursor, wait_s = update.cursor, FIRST_RETRY_S
                        self._pass_on(update)
            except Unauthorized:
                raise
            except ApiError as error:
                cause = str(error)
            self.disconnected.emit(cause)
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)

    def _pass_on(self, update: api.Sync | api.Update) -> None:
        match update:
            case api.Sync():
                self.synced.emit(update)
                self.faults_changed.emit(update.faults)
                if not update.resumed:
                    self.ask(self._load_script, self.script_changed.emit, lambda cause: None)
                    self.ask(self._load_recent)
            case api.CallUpdate():
                self.call_changed.emit(update.call)
            case api.EventUpdate():
                self.events_arrived.emit(update.call_id, [update.event])
            case api.VitalUpdate():
                self.vitals_arrived.emit(update.call_id, [update.vital])
            case api.QualityUpdate():
                self.quality_arrived.emit(update)
            case api.TypingUpdate():
                self.typing_arrived.emit(update)
            case api.FaultsUpdate():
                self.faults_changed.emit(update.faults)

    async def _load_script(self, client: Client) -> cpr_script.CprScript:
        self.cpr_script = await client.cpr_script()
        return self.cpr_script

    async def _load_recent(self, client: Client) -> None:
        ended = api.State.ENDED.value
        for call in await client.calls(state=ended, needs_attention=True, limit=MAX_TO_FOLLOW_UP):
            self.call_changed.emit(call)
        for call in await client.calls(state=ended, limit=RECENT_CALLS):
            self.call_changed.emit(call)
        self.transfer_targets = list(await client.transfer_targets())

    async def _control(self, client: Client, call_id: str, name: str, value: Value) -> None:
        """A dragged slider gives values faster than a phone takes them; only the last matters."""
        key = (call_id, name)
        if value is not None:
            under_way, self._wanted[key] = key in self._wanted, value
            if under_way:
                return
        try:
            outcome = await client.control(call_id, name, value)
            while self._wanted.get(key) != value:
                value = self._wanted[key]
                outcome = await client.control(call_id, name, value)
        except ApiError as error:
            outcome = Outcome(status="failed", reason=str(error))
        finally:
            self._wanted.pop(key, None)
        self.control_finished.emit(call_id, name, outcome)

    def _use_media(self, uses: dict[str, Use]) -> None:
        for call_id, open_one in list(self._media.items()):
            if call_id not in uses or uses[call_id].listen_in != open_one.use.listen_in:
                self._media.pop(call_id).close()
        for call_id, use in uses.items():
            if call_id in self._media:
                self._media[call_id].use = use
            elif self._client is not None:
                show = functools.partial(self._post_video, call_id)
                headset = Headset(self.headset.microphone, self.earpiece)
                reply = functools.partial(self.earpiece.add, "reply")
                self._media[call_id] = CallMedia(self._client, call_id, headset, use, show, reply)

    def _post_video(self, call_id: str, image: QImage | None) -> None:
        """Only the newest frame waits, so a busy screen never builds up a delay."""
        with self._video_lock:
            collected, self._video = self._video is None, (call_id, image)
        if collected:
            self.video_changed.emit()
