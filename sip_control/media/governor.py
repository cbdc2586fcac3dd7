"""Keeping a phone's pictures and video out of the way of its voice.

Only the server sees how late the voice arrives, so it works out the budget, and the phone keeps to
it. docs/weak-links.md has the method.
"""

import asyncio
import itertools
import time
from collections.abc import Callable

from control_protocol.messages import PICTURES_SHARE, Budget
from control_protocol.quality import LinkQuality
from sip_control.media.budget import TOP_BIT_S, Allotment
from sip_control.media.lookout import Lookout
from sip_stack.streams.stream import Stream
from sip_stack.whip import WhipStream

_STEP_S = 0.1
_WORTH_TELLING, _RISE_EVERY_S, _REPEAT_AFTER_S = 0.06, 0.5, 1.5
#: A page also takes REMB as the sign that its video still has a way here.
_REMB_EVERY_S, _MIN_LOOSE_BIT_S = 0.25, 300e3
_FULL_VIDEO_BIT_S, _REMEMBERED_S = 600e3, 60


class Governor:
    """Idle until the phone says that it keeps to a budget, or publishes video."""

    def __init__(self) -> None:
        #: The phone's voice, if that comes over this link.
        self.voice: Stream | None = None
        #: On loopback there is no link, and any delay is this machine's own.
        self.is_loopback = False
        self._video: WhipStream | None = None
        self._tell: Callable[[Budget], None] | None = None
        self._watching: asyncio.Task[None] | None = None
        self._is_closed = False
        self._allotment = Allotment()
        self._lookout: Lookout | None = None
        self._uploading_from_bit_s: float | None = None
        self._serials = itertools.count(1)
        self._told: tuple[float, float] | None = None  # When, and what rate.
        self._unanswered: dict[int, float] = {}
        self._remb_at_s = 0.0

    @property
    def quality(self) -> LinkQuality | None:
        if self._watching is None:
            return None
        bit_s, cut_at_s = self._allotment.bit_s, self._allotment.cut_at_s
        is_proven = cut_at_s is not None and time.monotonic() - cut_at_s < _REMEMBERED_S
        return LinkQuality(
            budget_kbps=self._kbps,
            is_limit=is_proven and bit_s < _FULL_VIDEO_BIT_S,
        )

    @property
    def _kbps(self) -> float | None:
        return None if self.is_loopback else round(self._allotment.bit_s / 1000, 1)

    def pace(self, tell: Callable[[Budget], None]) -> None:
        """`tell` sends the phone a budget; pass its serial to `confirm` once the phone has it."""
        self._tell = tell
        self._start()

    def awaits(self, serial: int) -> bool:
        return serial in self._unanswered

    def confirm(self, serial: int) -> None:
        if (sent_s := self._unanswered.get(serial)) is not None:
            self._unanswered = {n: at_s for n, at_s in self._unanswered.items() if n > serial}
            self._allotment.time_round_trip(time.monotonic() - sent_s)
            self._announce(time.monotonic())

    def repeat(self) -> None:
        """The phone may have forgotten its budget."""
        self._told = None

    def watch(self, video: WhipStream | None) -> None:
        self._video = video
        if video is not None:
            self._start()

    def count_piece(self, size: int, sent_s: float | None = None) -> None:
        """Of a picture or raw sound from a page; `sent_s` is by the phone's clock."""
        if self._lookout is not None:
            self._lookout.count_piece(size, sent_s)

    def follow_upload(self, is_uploading: bool) -> None:
        """One to the relay is out of our sight, so a rise meanwhile is not trusted afterwards."""
        if is_uploading:
            self._uploading_from_bit_s = self._uploading_from_bit_s or self._allotment.bit_s
        elif self._uploading_from_bit_s is not None:
            self._allotment.bit_s = min(self._allotment.bit_s, self._uploading_from_bit_s)
            self._uploading_from_bit_s = None

    def close(self) -> None:
        if self._watching is not None:
            self._watching.cancel()
        self._is_closed = True
        self._tell = self.voice = self._video = self._lookout = None

    def _start(self) -> None:
        if self._watching is None and not self._is_closed:
            self._watching = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        self._lookout = Lookout()
        while True:
            self._step(self._lookout, time.monotonic())
            await asyncio.sleep(_STEP_S)

    def _step(self, lookout: Lookout, now_s: float) -> None:
        if self.is_loopback:
            self._allotment.bit_s = TOP_BIT_S
        else:
            self._measure(lookout, now_s)
        self._announce(now_s)
        if self._video is not None and now_s - self._remb_at_s >= _REMB_EVERY_S:
            self._remb_at_s = now_s
            self._video.limit(self._for_remb())

    def _for_remb(self) -> float:
        """A browser is slow to rise after a low one, so it is exact only where it has to be."""
        bit_s = self._allotment.bit_s
        if self._tell is None and self._allotment.cut_at_s is not None:
            return bit_s
        return max(2 * bit_s, _MIN_LOOSE_BIT_S)

    def _measure(self, lookout: Lookout, now_s: float) -> None:
        lookout.watch(self.voice, self._video)
        if self._video is not None:
            self._video.expect_round_trip(self._allotment.round_trip_s)
        if lookout.has_moved():
            self._allotment, self._unanswered = Allotment(), {}
            self.repeat()
            lookout.start_afresh()
        bit_s = self._allotment.bit_s
        unseen_bit_s = PICTURES_SHARE * bit_s if self._uploading_from_bit_s else 0
        if not self._allotment.follow(lookout.look(now_s, bit_s, unseen_bit_s), now_s):
            lookout.start_afresh()

    def _announce(self, now_s: float) -> None:
        """A cut is told at once; a rise waits its turn, since each message costs the link too."""
        bit_s = self._allotment.bit_s
        if self._tell is None:
            return
        if self._told is not None:
            age_s, change = now_s - self._told[0], bit_s / self._told[1] - 1
            is_overdue = self._unanswered and age_s > _REPEAT_AFTER_S * len(self._unanswered)
            is_rise = change > _WORTH_TELLING and age_s > _RISE_EVERY_S and not self._unanswered
            if not (change < -_WORTH_TELLING or change > 1 or is_rise or is_overdue):
                return
        serial, self._told = next(self._serials), (now_s, bit_s)
        self._unanswered[serial] = now_s
        self._tell(Budget(serial=serial, kbps=self._kbps))
