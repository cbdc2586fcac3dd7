"""Frames in; a face's pulse and blinks out."""

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from vital_signs.face import blinks, sight, skin
from vital_signs.face.eyes import Eyes
from vital_signs.face.landmarks import NoTracker, Pixels, Tracker
from vital_signs.face.pupils import Pupils
from vital_signs.reading import Reading

MAX_SIDE = 640
GREY_LEVELS = 3  # Between a pixel's colours, in a frame from an infrared camera.
NO_COLOUR = "an infrared picture has no colour to read a pulse from"


class FaceReader:
    def __init__(
        self, pulse_window_s: float = skin.WINDOW_S, blinks_window_s: float = blinks.WINDOW_S
    ) -> None:
        self.pulse, self.blinks = skin.FacePulse(pulse_window_s), blinks.Blinks(blinks_window_s)
        #: Why no landmarks can be had, if none can. The pupil method needs none.
        self.fault: str | None = None
        self._eyes, self._pupils = Eyes(), Pupils()
        self._tracker: Tracker | None = None
        self._reformatter = VideoReformatter()

    def add_frame(self, time_s: float, frame: av.VideoFrame, turned_deg: float = 0) -> None:
        """`turned_deg` is how far clockwise it must be turned to be upright, to a quarter turn."""
        scale = min(1, MAX_SIDE / max(frame.width, frame.height))
        size = (max(2, round(frame.width * scale)), max(2, round(frame.height * scale)))
        small = self._reformatter.reformat(frame, *size, "rgb24", interpolation="AREA").to_ndarray()
        upright = np.rot90(small, round((frame.rotation - turned_deg) / 90))
        self.add(time_s, upright.astype(np.uint8, copy=False), frame.key_frame)

    def add(self, time_s: float, pixels: Pixels, is_keyframe: bool = False) -> None:
        """Rows, columns, and R, G and B."""
        if np.ptp(pixels[::16, ::16], axis=2).mean() < GREY_LEVELS:
            are_shut = self._pupils.are_shut(pixels[..., 1].astype(float))
            if self._pupils.is_proven:
                self.blinks.method, self.fault = "infrared pupils", None
                self.blinks.add(time_s, are_shut)
                return
        seen = self._look(pixels)
        self.blinks.add(time_s, seen and self._eyes.are_shut(seen))
        self.pulse.add(time_s, seen, is_keyframe)

    def read(self, now_s: float) -> tuple[Reading, Reading]:
        """The pulse and the blinks, as things stand."""
        if self.fault is not None:
            return skin.PULSE.refused(self.fault), blinks.BLINKS.refused(self.fault, eyes="unseen")
        if self._pupils.is_proven:
            return skin.PULSE.refused(NO_COLOUR), self.blinks.read(now_s)
        return self.pulse.read(now_s), self.blinks.read(now_s)

    def close(self) -> None:
        if self._tracker is not None:
            self._tracker.close()

    def _look(self, pixels: Pixels) -> sight.Sight | None:
        if self.fault is not None:
            return None
        try:
            self._tracker = self._tracker or Tracker()
            points = self._tracker.find(pixels)
        except NoTracker as error:
            self.fault = str(error)
            return None
        return None if points is None else sight.of(pixels, points)
