"""Running a camera on its own thread, away from the loop that carries audio and commands."""

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import Callable

from caller_agent.hardware.camera import Camera, CameraError, Shot

FRAME_TIMEOUT_S = 4.0
BURST, BURST_S = 5, 0.3


class Capture:
    """Starts at once. `on_shot` runs on the capture thread, `on_failure` on the loop."""

    def __init__(
        self, camera: Camera, on_shot: Callable[[Shot], None], on_failure: Callable[[str], None]
    ) -> None:
        self.camera = camera
        self._on_shot = on_shot
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._stopping = threading.Event()
        self._stopped = asyncio.Event()
        self._news = asyncio.Event()
        self._latest: Shot | None = None
        self._recent: deque[Shot] = deque(maxlen=BURST)
        self._first_s = 0.0
        self._fault: str | None = None
        threading.Thread(target=self._run, name="camera", daemon=True).start()

    async def started(self) -> None:
        await self._shot_when(lambda shot: True)

    async def fresh_shot(self) -> Shot:
        """A frame from now on, once the exposure has settled."""
        stale = self._latest
        return await self._shot_when(
            lambda shot: shot is not stale and shot.time_s >= self._first_s + self.camera.warm_up_s
        )

    async def burst(self) -> list[Shot]:
        """The last few frames, of which at least one is from now on."""
        await self.fresh_shot()
        await self._shot_when(lambda shot: len(self._recent) == BURST or self._is_slow)
        return list(self._recent)

    def forget(self) -> None:
        """The camera has been set differently, so its recent frames are no longer true to it."""
        self._recent.clear()

    @property
    def _is_slow(self) -> bool:
        return bool(self._recent) and self._recent[-1].time_s - self._recent[0].time_s > BURST_S

    async def stop(self) -> None:
        """Return once the camera has been released."""
        self._stopping.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FRAME_TIMEOUT_S):
                await self._stopped.wait()

    async def _shot_when(self, suits: Callable[[Shot], bool]) -> Shot:
        try:
            async with asyncio.timeout(FRAME_TIMEOUT_S):
                while self._fault is None:
                    if self._latest is not None and suits(self._latest):
                        return self._latest
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            raise CameraError(f"the camera gave no frame in {FRAME_TIMEOUT_S:g} s") from None
        raise CameraError(self._fault)

    def _run(self) -> None:
        fault = "the camera stopped"
        try:
            with contextlib.closing(self.camera.shots()) as shots:
                for shot in shots:
                    if self._stopping.is_set():
                        break
                    self._loop.call_soon_threadsafe(self._arrived, shot)
                    self._on_shot(shot)
        except Exception as error:  # Whatever happens to the camera, the call goes on.
            fault = str(error) or repr(error)
        with contextlib.suppress(RuntimeError):  # The loop may be gone by now.
            self._loop.call_soon_threadsafe(self._ended, fault)

    def _arrived(self, shot: Shot) -> None:
        if self._latest is None:
            self._first_s = shot.time_s
        self._latest = shot
        if shot.time_s >= self._first_s + self.camera.warm_up_s:
            self._recent.append(shot)
        self._news.set()

    def _ended(self, fault: str) -> None:
        self._fault = fault
        self._news.set()
        self._stopped.set()
        if self._latest is not None and not self._stopping.is_set():
            self._on_failure(fault)
