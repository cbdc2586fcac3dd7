"""What the demo's call-taker does, through the public API, checking every step."""

import asyncio
import contextlib
import hashlib
import io
from collections.abc import Awaitable, Callable
from typing import TypeVar

import numpy as np
from PIL import Image

from caller_agent.hardware import simulated, sound
from control_protocol import api, media, patient
from control_protocol.arrest import Assessment
from control_protocol.controls import Value
from dispatcher_gui.connection.client import ApiError, Client
from firstminute.demo.cast import CALL_TAKER, LOCATION, Cast

STEP_TIMEOUT_S = 120  # On a first start, a step may have to compile SciPy on a busy machine.
POLL_S = 0.1
WAV_HEADER_BYTES = 44
_JUDGED_BYTES = 75 * sound.FRAME_BYTES

_T = TypeVar("_T")


class StepFailed(Exception):
    pass


class Script:
    CALL_TAKER_HZ = 660
    _CAMERA = simulated.SIMULATED

    def __init__(
        self, cast: Cast, pause_s: float = 0, at_climax: Callable[[], None] | None = None
    ) -> None:
        """`pause_s` lets a person follow; `at_climax` is called with everything on screen."""
        self._cast = cast
        self._pause_s = pause_s
        self._at_climax = at_climax
        self._client = Client(cast.url, CALL_TAKER, cast.password)
        self._id = ""
        self._so_far = ""  # What the step has seen in place of what it is waiting for.

    async def play(self) -> bool:
        worked = True
        try:
            for step in self._steps():
                self._so_far = "it took too long"
                print(f"  ok  {await asyncio.wait_for(step(), STEP_TIMEOUT_S)}", flush=True)
                await asyncio.sleep(self._pause_s)
        except (StepFailed, ApiError, TimeoutError) as error:
            worked = False
            print(f"FAILED to {step.__name__[1:]}: {str(error) or self._so_far}")
            with contextlib.suppress(OSError):
                print(f"\nThe caller's screen\n{self._cast.caller_screen.read_text()}")
        with contextlib.suppress(ApiError):
            await self._print_timeline()
        await self._client.close()
        return worked

    def _steps(self) -> list[Callable[[], Awaitable[str]]]:
        talking = (self._ring, self._talk, self._steer, self._photograph)
        return [*talking, self._measure, self._estimate, self._end]

    async def _ring(self) -> str:
        await self._client.log_in()
        self._caller = self._cast.dial(self._CAMERA)

        async def ringing() -> list[api.Call]:
            expect(self._caller.poll() is None, "the caller agent has exited")
            return await self._client.calls(state=api.State.RINGING.value)

        (call,) = await until(ringing)
        self._id, where = call.id, call.location
        expect(where and (where.lat, where.lon, where.radius_m) == LOCATION, f"location {where}")
        if call.caller.registered:
            return f"A registered caller rings from {where}"
        await self._caller_sees("Registered as")
        screen = self._cast.caller_screen.read_text()
        was_late = screen.index("Registered as") > screen.index("Calling")
        expect(was_late, "the caller is not shown as registered")
        return f"A caller rings from {where}, without waiting for its slow registration"

    async def _talk(self) -> str:
        await self._client.answer(self._id)
        voice, heard = simulated.SimulatedVoice(self.CALL_TAKER_HZ), b""
        async with self._client.media(self._id) as socket:
            async for data in socket:  # The caller's packets set the pace of ours.
                if isinstance(data, bytes) and isinstance(frame := media.unpack(data), media.Audio):
                    heard += frame.pcm
                    await socket.send(media.pack(media.Audio(sound.RATE_HZ, voice.read())))
                    if len(heard) >= _JUDGED_BYTES:
                        played = self._cast.heard_by_caller.read_bytes()[WAV_HEADER_BYTES:]
                        ours, theirs, heard = _pitch_hz(heard), _pitch_hz(played), b""
                        self._so_far = f"{ours:.0f} Hz comes in, and {theirs:.0f} Hz goes out"
                        errors_hz = (ours - simulated.VOICE_HZ, theirs - self.CALL_TAKER_HZ)
                        if max(map(abs, errors_hz)) < 10:
                            break
            else:
                raise StepFailed("the call's sound stopped")
        await self._client.assess(self._id, Assessment(conscious=True, breathing_normally=True))
        await self._write("Help is on its way. Show me the patient.")
        return f"Sound both ways ({ours:.0f} Hz in, {theirs:.0f} Hz out), and a line of text"

    async def _write(self, words: str) -> None:
        outcome = await self._client.write(self._id, words)
        expect(outcome.status == "applied", f"the text was not delivered: {outcome.reason}")
        await self._caller_sees(words)

    async def _caller_sees(self, words: str) -> None:
        async def shown() -> bool | None:
            return words in self._cast.caller_screen.read_text() or None

        await until(shown)

    async def _steer(self) -> str:
        wide = await until(self._frame)
        await self._control("zoom", 30)
        zoomed = await until(lambda: self._frame(lambda f: np.abs(f - wide).mean() > 15))
        await asyncio.sleep(self._pause_s)
        await self._control("exposure", 1)
        bright = await until(lambda: self._frame(lambda f: f.mean() > 1.2 * zoomed.mean()))
        await asyncio.sleep(self._pause_s)
        await self._control("exposure", 0)
        await self._control("zoom", 1)
        gain = bright.mean() / zoomed.mean()
        return f"Live video: zoom changes the view, and +1 EV makes it {gain:.2f} times as bright"

    async def _photograph(self) -> str:
        await self._control("zoom", 35)
        await self._control("snapshot")
        await self._control("zoom", 1)
        await self._control("snapshot")

        async def both() -> list[api.Picture] | None:
            pictures = await self._client.pictures(self._id)
            return pictures if len(pictures) == 2 else None

        for picture in await until(both):
            jpeg = await self._client.picture(self._id, picture.name)
            expect(hashlib.sha256(jpeg).hexdigest() == picture.sha256, "a picture is damaged")
        return f"Two {picture.width}×{picture.height} pictures come through the relay intact"

    async def _measure(self) -> str:
        await self._control("measure", "pulse")

        async def third_number() -> float | None:
            values = [v.value for v in await self._readings() if v.value is not None]
            return values[2] if len(values) >= 3 else None

        pulse, truth = await until(third_number), simulated.PULSE_BPM
        expect(abs(pulse - truth) <= 3, f"the pulse reads {pulse}, not {truth}")
        return f"A fingertip on the lens reads {pulse:.0f} /min (simulated at {truth})"

    async def _estimate(self) -> str:
        described = patient.Patient(age_years=58, height_cm=178, weight_kg=82)
        await self._client.describe_patient(self._id, described)
        await self._control("measure", "pressure")

        async def timed() -> list[api.Vital]:
            return [v for v in await self._readings() if "transit_ms" in v.details]

        reading, truth_ms = (await until(timed))[-1], 1000 * simulated.TRANSIT_S
        transit_ms = float(reading.details["transit_ms"])
        expect(abs(transit_ms - truth_ms) <= 10, f"transit time {transit_ms}, not {truth_ms} ms")
        if self._at_climax is not None:
            await asyncio.to_thread(self._at_climax)
        await asyncio.sleep(2 * self._pause_s)
        timing = f"Heart sound to fingertip takes {transit_ms:.0f} ms (simulated at {truth_ms:.0f})"
        return f"{timing}: {patient.in_words(reading)}"

    async def _end(self) -> str:
        await self._client.hang_up(self._id)
        while (status := self._caller.poll()) is None:
            await asyncio.sleep(POLL_S)
        expect(status == 0, f"the caller agent exited with {status}")
        return "The call-taker hangs up, and the caller agent exits"

    async def _control(self, name: str, value: Value = None) -> None:
        outcome = await self._client.control(self._id, name, value)
        expect(outcome.status == "applied", f"{name} was {outcome.status}: {outcome.reason}")

    async def _readings(self) -> list[api.Vital]:
        if readings := await self._client.vitals(self._id):
            self._so_far = f"the last reading was: {readings[-1].reason or readings[-1].value}"
        return readings

    async def _frame(
        self, suits: Callable[[np.typing.NDArray[np.float64]], object] = lambda frame: True
    ) -> np.typing.NDArray[np.float64] | None:
        try:
            jpeg = await self._client.frame(self._id)
        except ApiError:
            return None
        grey = np.asarray(Image.open(io.BytesIO(jpeg)).convert("L"), dtype=np.float64)
        return grey if suits(grey) else None

    async def _print_timeline(self) -> None:
        events = await self._client.events(self._id) if self._id else []
        print("\nTimeline")
        for event in events:
            print(f"{(event.at - events[0].at).total_seconds():7.2f} s  {event.text}", flush=True)


async def until(attempt: Callable[[], Awaitable[_T | None]]) -> _T:
    while (found := await attempt()) is None or (isinstance(found, list) and not found):
        await asyncio.sleep(POLL_S)
    return found


def expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise StepFailed(otherwise)


def _pitch_hz(pcm: bytes) -> float:
    """Of the last moments of it; 0 for silence."""
    samples = np.frombuffer(pcm, "<i2", len(pcm) // 2)[-_JUDGED_BYTES // 2 :]
    if not samples.any():
        return 0
    return float(np.abs(np.fft.rfft(samples)).argmax() * sound.RATE_HZ / len(samples))
