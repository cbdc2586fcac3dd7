"""Playing a recording. The sound's position is the clock that the video, and all else, follows."""

import bisect
import contextlib
import tempfile
import threading
import time
from collections.abc import Callable
from typing import IO

import av
from PyQt6.QtGui import QImage

from control_protocol import media, recording, tones
from dispatcher_gui.connection.media import Decoder

_FRAME_SAMPLES = tones.FRAME_BYTES // 2


class Player:
    def __init__(self, file: IO[bytes], length_s: float, play: Callable[[bytes], None]) -> None:
        """Reads the file through, so make it on a thread. It closes the file. Raises ValueError."""
        #: The frame that belongs at the position; None where there was no video.
        self.image: QImage | None = None
        self.position_s, self.is_playing = 0.0, False
        self._file, self._play = file, play
        self._frames: list[tuple[float, int]] = []  # When, and where in the file.
        self._starts: list[int] = []  # The frames that decoding can begin at.
        self._next, self._decoder = 0, Decoder()
        self._wanted_s: float | None = None
        self._changed, self._is_closed = threading.Condition(), False
        with contextlib.ExitStack() as files:
            files.enter_context(file)
            sides = [files.enter_context(tempfile.TemporaryFile()) for _ in range(2)]
            self._sound = recording.Soundtrack(*sides)
            self._index()
            self._files = files.pop_all()
        self.has_sound = self._sound.length > 0
        self.length_s = max(length_s, self._sound.length / recording.RATE_HZ)
        threading.Thread(target=self._run, name="replay", daemon=True).start()

    @property
    def is_seeking(self) -> bool:
        return self._wanted_s is not None

    def seek(self, to_s: float) -> None:
        with self._changed:
            self._wanted_s = min(max(to_s, 0), self.length_s)
            self._changed.notify()

    def step(self, by_s: float) -> None:
        wanted_s = self._wanted_s
        self.seek((self.position_s if wanted_s is None else wanted_s) + by_s)

    def play(self, playing: bool) -> None:
        with self._changed:
            if playing and self.position_s >= self.length_s and self._wanted_s is None:
                self._wanted_s = 0
            self.is_playing = playing
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def _index(self) -> None:
        for entry in recording.read(self._file):
            self._sound.add(entry)
            if isinstance(entry.frame, media.Video | media.VideoOff):
                if isinstance(entry.frame, media.VideoOff) or entry.frame.keyframe:
                    self._starts.append(len(self._frames))
                self._frames.append((entry.at_s, entry.offset))

    def _run(self) -> None:
        due_s = 0.0
        with self._files:
            while True:
                with self._changed:
                    self._changed.wait_for(
                        lambda: self._is_closed or self.is_playing or self.is_seeking
                    )
                    wanted_s = self._wanted_s
                if self._is_closed:
                    return
                if wanted_s is not None:
                    self._go_to(wanted_s)
                    continue
                due_s = max(due_s + tones.FRAME_S, time.monotonic() - 2 * tones.FRAME_S)
                time.sleep(max(0, due_s - time.monotonic()))
                first = round(self.position_s * recording.RATE_HZ)
                self._play(self._sound.mono(first, _FRAME_SAMPLES))
                self._show(min(self.position_s + tones.FRAME_S, self.length_s))
                if self.position_s >= self.length_s:
                    self.is_playing = False

    def _go_to(self, at_s: float) -> None:
        due = bisect.bisect(self._frames, (at_s, float("inf")))
        start = max((start for start in self._starts if start < due), default=0)
        if not start < self._next <= due:  # Else the frames in between are fewer.
            self._next, self._decoder, self.image = start, Decoder(), None
        self._show(at_s)
        with self._changed:
            if self._wanted_s == at_s:
                self._wanted_s = None

    def _show(self, at_s: float) -> None:
        """The position moves only once its frame is ready, so nothing runs ahead of the video."""
        newest: av.VideoFrame | None = None
        while self._next < len(self._frames) and self._frames[self._next][0] <= at_s:
            frame = next(recording.read_from(self._file, self._frames[self._next][1])).frame
            self._next += 1
            if isinstance(frame, media.Video):
                with contextlib.suppress(av.FFmpegError):
                    newest = next(reversed(self._decoder.decode(frame)), newest)
            else:
                newest = self.image = None
        if newest is not None:
            self.image = self._decoder.as_image(newest)
        self.position_s = at_s
