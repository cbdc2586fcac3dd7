"""Measuring a console's link, and what the caller is asked for on a console's behalf."""

import asyncio
from unittest.mock import Mock

import pytest

from control_protocol import media
from sip_control.media.gauge import Gauge
from sip_control.media.reducer import Reducer
from sip_control.media.viewers import MAX_AUDIO_FRAMES, MAX_VIDEO_FRAMES, Viewers
from tests.support import PATIENCE_S
from tests.support.links.far_console import film


class Pipe:
    """A simulated link, on a clock of its own."""

    def __init__(self, bit_s, round_trip_s=0.1):
        self.now_s = self._idle_at_s = 0.0
        self._bit_s, self._round_trip_s, self.pongs = bit_s, round_trip_s, []
        self.gauge = Gauge(self, lambda: self.now_s)

    def carry(self, size):
        self._idle_at_s = max(self._idle_at_s, self.now_s) + 8 * size / self._bit_s

    def ping(self, payload, padding):
        self.carry(padding)
        self.pongs.append((self._idle_at_s + self._round_trip_s, payload))

    def wait(self, seconds):
        until_s = self.now_s + seconds
        while self.pongs and self.pongs[0][0] <= until_s:
            self.now_s, payload = self.pongs.pop(0)
            self.gauge.take_answer(payload)
        self.now_s = until_s


def frames():
    return [media.Video("VP8", n == 0, 3000 * n, data) for n, data in enumerate(film())]


def test_pings_give_a_links_speed_and_its_queue():
    pipe = Pipe(600e3)
    pipe.gauge.refresh()
    pipe.wait(1)
    assert (pipe.gauge.is_sure, pipe.gauge.backlog_s) == (True, pytest.approx(0))
    assert pipe.gauge.capacity_bit_s == pytest.approx(600e3)
    pipe.carry(75_000)
    pipe.gauge.mark()
    pipe.wait(0.6)
    assert pipe.gauge.backlog_s == pytest.approx(0.5)


def test_pongs_that_are_missing_or_made_up_do_no_harm():
    pipe = Pipe(600e3)
    pipe.gauge.refresh()
    pipe.gauge.take_answer(b"not ours")
    pipe.wait(0.01)
    del pipe.pongs[0]
    pipe.wait(1)
    assert pipe.gauge.capacity_bit_s == pytest.approx(600e3)


def test_a_client_that_never_answers_is_not_kept_waiting():
    pipe = Pipe(600e3, round_trip_s=1e9)
    pipe.gauge.refresh()
    for _ in range(1000):
        pipe.wait(1)
        pipe.gauge.keep_watch()
    assert (pipe.gauge.is_blind, pipe.gauge.is_fresh, pipe.gauge.backlog_s) == (True, True, 0)
    assert len(pipe.pongs) < 100


@pytest.mark.parametrize(("bit_s", "largest"), [(30e3, 2000), (200e3, 9000)])
async def test_no_reduced_frame_is_large_even_at_a_change_of_scene(bit_s, largest):
    reducer, sizes = Reducer([]), []
    for number, frame in enumerate(2 * frames()):
        reducer.chain.add(frame)
        if number % 3 == 0:
            sizes.append(len((await reducer.newest(bit_s)).data))
    assert max(sizes) < largest < len(film()[0]) / 4


async def test_video_that_cannot_be_decoded_is_waited_out():
    reducer = Reducer([media.Video("VP8", True, 0, b"not video")])
    assert (await reducer.newest(1e5), reducer.chain.is_whole) == (None, False)
    reducer.chain.add(frames()[0])
    assert (await reducer.newest(1e5)).keyframe


async def test_a_console_that_keeps_asking_cannot_make_the_caller_keep_sending_keyframes():
    ask = Mock()
    viewers = Viewers(ask)
    viewer = viewers.join()
    for number in range(100):
        viewer.ask_for_keyframe()
        viewers.send(media.Video("VP8", True, number, b"x"))
    assert 2 <= ask.call_count < 10


def answered(viewers, unsent_bytes=0):
    """A viewer whose first ping has been answered, and which has taken no frame."""
    pings = []
    wire = Mock(ping=lambda payload, _: pings.append(payload), unsent_bytes=lambda: unsent_bytes)
    viewer = viewers.join(wire=wire)
    viewer.pace.gauge.mark()
    viewer.take_pong(pings.pop())
    return viewer, pings


async def test_no_reduced_frame_follows_the_end_of_the_video():
    viewers = Viewers(Mock())
    viewer, pings = answered(viewers)
    for frame in frames()[: MAX_VIDEO_FRAMES + 1]:
        viewers.send(frame)
    viewer.take_pong(pings[-1])
    assert media.is_reduced(await asyncio.wait_for(viewer.next(), PATIENCE_S))
    viewers.send(frames()[MAX_VIDEO_FRAMES + 1])
    viewers.send(media.VideoOff())
    assert media.unpack(await viewer.next()) == media.VideoOff()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(viewer.next(), 0.5)


async def test_a_console_that_has_stalled_comes_back_to_the_newest_sound():
    viewers, sent = Viewers(Mock()), []
    viewer, pings = answered(viewers, unsent_bytes=40_000)
    viewer.send_at_once = lambda packed: not sent.append(packed)
    said = 0
    while said - len(sent) <= MAX_AUDIO_FRAMES:
        said += 1
        viewers.send(media.Audio(8000, said.to_bytes(2)))
        await asyncio.sleep(0.01)
    viewer.take_pong(pings[-1])
    assert int.from_bytes(media.unpack(await viewer.next()).pcm) == said - MAX_AUDIO_FRAMES + 1


async def test_sound_still_goes_to_a_console_whose_answers_are_late_only_on_their_way_back():
    viewers, sent = Viewers(Mock()), []
    viewer, _ = answered(viewers, unsent_bytes=0)
    viewer.send_at_once = lambda packed: not sent.append(packed)
    said = 0
    while viewer.pace.gauge.overdue_s < 1.2:
        said += 1
        viewers.send(media.Audio(8000, bytes(2)))
        await asyncio.sleep(0.01)
    assert len(sent) == said
