"""What waits to go to one console, and how it is reduced when that console's link is too slow."""

import asyncio
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable

from control_protocol import media
from control_protocol.recording import RateConverter
from sip_control.media.pace import SOUND_BIT_S, Pace
from sip_control.media.reducer import Chain, Reducer

_HOLD_UP_S = 0.22  # The longest that video may keep the sound waiting.

_NARROW_HZ, _NARROW_BIT_S = 8000, 160_000
_THIN_BIT_S = 1.3 * SOUND_BIT_S
_SWAMPED_FOR_S, _NARROW_FOR_S = 2.0, 10.0

_LONGEST_WAIT_S = 1.0
_REDUCED_FRAME_S = 1 / 15
_LOOK_AGAIN_S = 0.01
_FIRST_RETURN_S, _LAST_RETURN_S = 2.0, 60.0


class SoundLane:
    """Halves the sample rate while the link cannot carry even the sound."""

    def __init__(self, pace: Pace, most_frames: int) -> None:
        self.waiting: deque[bytes] = deque(maxlen=most_frames)
        self.is_narrow = False
        self._pace, self._gauge = pace, pace.gauge
        self._clear_at_s = self._swamped_at_s = time.monotonic()
        self._converters: defaultdict[type, RateConverter] = defaultdict(RateConverter)

    def narrowed(self, frame: media.Audio | media.Reply) -> bytes:
        audio = frame.audio if isinstance(frame, media.Reply) else frame
        audio = self._converters[type(frame)].convert(audio, _NARROW_HZ)
        narrow = media.Reply(audio) if isinstance(frame, media.Reply) else audio
        return media.as_reduced(media.pack(narrow))

    def steer(self) -> None:
        """Call this whenever the gauge has news."""
        gauge, now_s = self._gauge, time.monotonic()
        if gauge.queue_s < _HOLD_UP_S:
            self._clear_at_s = now_s
        is_thin = gauge.is_sure and gauge.capacity_bit_s < _THIN_BIT_S
        if is_thin or now_s - self._clear_at_s > _SWAMPED_FOR_S:
            self.is_narrow, self._swamped_at_s = True, now_s
            gauge.refresh()
        elif now_s - self._swamped_at_s > _NARROW_FOR_S:
            self.is_narrow = False
        self._pace.sound_bit_s = _NARROW_BIT_S if self.is_narrow else SOUND_BIT_S


class _Original:
    """What the caller's own video needs of a link."""

    def __init__(self) -> None:
        self.chain = Chain()
        self.keyframe_bytes = 0
        self.bit_s = 0.0
        self._recent: deque[tuple[float, int]] = deque()

    def add(self, frame: media.Video) -> None:
        self.chain.add(frame)
        if frame.keyframe:
            self.keyframe_bytes = len(frame.data)
        self._recent.append((now_s := time.monotonic(), 8 * len(frame.data)))
        self.bit_s += self._recent[-1][1]
        while self._recent[0][0] < now_s - 1:
            self.bit_s -= self._recent.popleft()[1]


class VideoLane:
    """The caller's own frames while they fit beside the sound, and otherwise a smaller copy."""

    def __init__(self, pace: Pace, most_frames: int, on_frame: Callable[[], None]) -> None:
        self.waiting: deque[tuple[float, bytes]] = deque()
        self._pace, self._gauge = pace, pace.gauge
        self._most_frames, self._on_frame = most_frames, on_frame
        self._original = _Original()
        self._is_in_step = self._is_keyframe_wanted = False
        self._reducer: Reducer | None = None
        self._reducing: asyncio.Task[None] | None = None
        self._more_to_reduce = asyncio.Event()
        self._return_after_s = _FIRST_RETURN_S
        self._returned_at_s = self._unfit_at_s = -math.inf
        self._drained_at_s = 0.0

    @property
    def needs_keyframe(self) -> bool:
        """From the caller."""
        if self._reducer is None:
            return self._is_keyframe_wanted or not self._is_in_step
        if self._gauge.is_stalled:
            return False
        return self._may_return or not self._reducer.chain.is_whole

    def want_keyframe(self) -> None:
        if self._reducer is None:
            self._is_keyframe_wanted = True
        else:
            self._reducer.wants_keyframe = True

    def add(self, frame: media.Video, packed: bytes) -> None:
        self._original.add(frame)
        self._gauge.refresh()
        if self._reducer is not None:
            if not self._would_fit():
                self._unfit_at_s = time.monotonic()
            if not (frame.keyframe and self._may_return):
                self._reducer.chain.add(frame)
                self._more_to_reduce.set()
                return
            self._stop_reducing()
            self._returned_at_s = time.monotonic()
        if frame.keyframe:
            self._is_in_step, self._is_keyframe_wanted = True, False
            if len(self.waiting) >= self._most_frames:
                self.waiting.clear()
        if self._is_in_step:
            self._queue(packed)
        if len(self.waiting) > self._most_frames:
            self._give_way()

    def stop(self, packed: bytes | None = None) -> None:
        """No frame that came before this is sent after it. `packed` tells the console."""
        self._stop_reducing()
        self._original, self._is_in_step = _Original(), False
        self.waiting.clear()
        if packed is not None:
            self._queue(packed)

    def take(self) -> bytes | None:
        """The next frame, if the link has room for it now."""
        if not self.waiting:
            return None
        queued_at_s, packed = self.waiting[0]
        if media.is_video(packed) and self._reducer is None and not self._gauge.is_blind:
            is_too_big = self._gauge.is_sure and self._gauge.time_s(len(packed)) > _HOLD_UP_S
            if is_too_big or time.monotonic() - queued_at_s > _LONGEST_WAIT_S:
                self._give_way()
                return None
            if not self._find_room(len(packed)):
                return None
        return self.waiting.popleft()[1]

    def _queue(self, packed: bytes) -> None:
        self.waiting.append((time.monotonic(), packed))
        self._on_frame()

    def _find_room(self, size: int) -> bool:
        """The gauge is a round trip behind, so what was sent lately is counted too."""
        gauge, now_s = self._gauge, time.monotonic()
        gauge.refresh()
        spare_bit_s, draining_s = max(1, self._pace.spare_bit_s), max(0, self._drained_at_s - now_s)
        ahead_s = max(
            gauge.queue_s,
            2 * gauge.overdue_s,  # If the link has just slowed, more waits than has been timed.
            draining_s * spare_bit_s / gauge.capacity_bit_s,
        )
        if has_room := gauge.is_fresh and ahead_s + gauge.time_s(size) <= _HOLD_UP_S:
            self._drained_at_s = now_s + min(_LONGEST_WAIT_S, draining_s + 8 * size / spare_bit_s)
        return has_room

    def _would_fit(self) -> bool:
        gauge, original = self._gauge, self._original
        is_small = gauge.time_s(original.keyframe_bytes) < 0.8 * _HOLD_UP_S
        return is_small and original.bit_s < self._pace.video_bit_s and not self._pace.is_crowded

    @property
    def _may_return(self) -> bool:
        return time.monotonic() - self._unfit_at_s > self._return_after_s

    def _give_way(self) -> None:
        self.waiting = deque(each for each in self.waiting if not media.is_video(each[1]))
        self._is_in_step, self._unfit_at_s = False, time.monotonic()
        if self._gauge.is_blind:
            return
        is_relapse = self._unfit_at_s - self._returned_at_s < _LAST_RETURN_S
        doubled_s = min(2 * self._return_after_s, _LAST_RETURN_S)
        self._return_after_s = doubled_s if is_relapse else _FIRST_RETURN_S
        self._reducer = Reducer(self._original.chain.frames)
        self._reducing = asyncio.create_task(self._reduce(self._reducer))

    def _stop_reducing(self) -> None:
        if self._reducing is not None:
            self._reducing.cancel()
        self._reducer = self._reducing = None

    async def _reduce(self, reducer: Reducer) -> None:
        while True:
            while not reducer.chain.frames:
                self._more_to_reduce.clear()
                await self._more_to_reduce.wait()
            began_s = time.monotonic()
            while not self._is_reduced_frame_due(time.monotonic() - began_s):
                await asyncio.sleep(_LOOK_AGAIN_S)
            began_s = time.monotonic()
            if (frame := await reducer.newest(self._pace.video_bit_s)) is not None:
                self._pace.note_video(len(frame.data))
                self._queue(media.as_reduced(media.pack(frame)))
            await asyncio.sleep(began_s + _REDUCED_FRAME_S - time.monotonic())

    def _is_reduced_frame_due(self, waited_s: float) -> bool:
        """A link that others keep full still gets a frame now and then."""
        if self.waiting or self._gauge.is_stalled or not self._pace.is_video_due:
            return False
        return waited_s > _LONGEST_WAIT_S or not self._pace.is_crowded
