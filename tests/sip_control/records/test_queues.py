"""The queues that keep one slow party from holding up another."""

import asyncio
from unittest.mock import Mock

from control_protocol import api, media
from control_protocol.messages import Result
from sip_control.devices.commands import MAX_QUEUED, Commands
from sip_control.media import viewers
from sip_control.records import feed
from sip_control.runtime.clock import now
from tests.support import PATIENCE_S


async def test_one_command_is_in_flight_and_a_newer_value_replaces_a_queued_one():
    sent = asyncio.Queue()
    commands = Commands(Mock(), sent.put, PATIENCE_S)
    orders = [("zoom", 2), ("zoom", 3), ("snapshot", None), ("zoom", 4), ("snapshot", None)]
    outcomes = asyncio.gather(*(commands.run(*order, "ann") for order in orders))
    for expected in [("zoom", 2), ("zoom", 4), ("snapshot", None), ("snapshot", None)]:
        command = await sent.get()
        assert sent.empty()
        assert (command.control, command.value) == expected
        commands.receive(Result(id=command.id, status="applied", value=command.value))
    assert [outcome.value for outcome in await outcomes] == [2, 4, None, 4, None]


async def test_the_command_queue_has_a_limit():
    commands = Commands(Mock(), asyncio.Queue().put, PATIENCE_S)
    runs = [asyncio.create_task(commands.run("focus", None, "ann")) for _ in range(MAX_QUEUED + 2)]
    assert "already waiting" in (await runs[-1]).reason
    commands.close()
    assert {outcome.status for outcome in await asyncio.gather(*runs)} == {"failed"}


async def test_a_stalled_viewer_skips_to_a_keyframe_and_hears_audio_first():
    ask = Mock()
    group = viewers.Viewers(ask)
    viewer = group.join()
    for number in range(100):
        group.send(media.Video("VP8", number in (0, 99), number, b"x"))
        group.send(media.Audio(8000, bytes([number, 0])))
    frames = [media.unpack(await viewer.next()) for _ in range(viewers.MAX_AUDIO_FRAMES + 1)]
    assert frames[-2:] == [media.Audio(8000, b"\x63\0"), media.Video("VP8", True, 99, b"x")]
    assert ask.call_count > 1


async def test_a_reader_behind_the_backlog_is_told_to_start_again():
    news = feed.Feed()
    start, event = news.cursor, api.Event(id=1, at=now(), kind="x", text="x")
    for _ in range(feed.BACKLOG + 1):
        news.publish(api.EventUpdate(call_id="c", event=event))
    assert not news.can_resume(start)
    assert [update async for update in news.after(start)] == []
