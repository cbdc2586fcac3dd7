"""A console at the far end of a link that is too slow for what the caller sends."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor

import av
import pytest
from websockets.exceptions import ConnectionClosed

from control_protocol import media
from dispatcher_gui.connection import client
from dispatcher_gui.connection.media import CallMedia, Headset, Use
from tests.support import PATIENCE_S, until
from tests.support.links import CENTRE, Link
from tests.support.links.far_console import TRUSTING, Caller, FarConsole
from tests.support.processes import PASSWORD

SLOW = Link(600e3, 600e3, 0.04)
LARGE_FILE = "/static-offline-docs/swagger-ui.css"


@contextlib.contextmanager
def watching(network, folder, link, *flags):
    network.shape(link)
    with (
        network.server(folder, *flags, trust=TRUSTING if flags else None) as server,
        Caller(server) as caller,
        FarConsole(network, server, caller.call) as console,
    ):
        caller.start()
        yield caller, console


def keeps_up(caller, console, after_s):
    """All the sound has come but its last 0.4 s, at some moment after that much has been said."""
    until(lambda: len(caller.spoke_at_s) > 50 * after_s, 60)
    until(lambda: len(caller.spoke_at_s) - len(console.sounds) < 20)


def widths(frames):
    decoder = media.open_decoder("VP8")
    return [decoder.decode(av.Packet(frame.data))[0].width for _, frame, _ in frames]


def test_video_gives_way_to_the_sound_and_then_the_sound_narrows(network, tmp_path):
    with watching(network, tmp_path, SLOW, "--self-signed") as (caller, console):
        until(lambda: len(console.frames) > 10)
        asked, seen = caller.keyframes_asked, len(console.frames)
        console.socket.send(media.KEYFRAME_REQUEST)
        until(lambda: any(frame.keyframe for _, frame, _ in console.frames[seen:]))
        until(lambda: len(console.frames) > 40)
        keeps_up(caller, console, 6)
        assert caller.keyframes_asked - asked <= 1
        assert console.frames[-1][2]
        network.shape(Link(250e3, 250e3, 0.04))
        until(lambda: console.sounds[-1][1].rate_hz == 8000 and console.sounds[-1][2])
        until(lambda: min(widths(console.frames[:])) < 640)
    assert min(widths(console.frames)) < 640


def test_a_download_gives_way_too_and_the_callers_own_video_returns(network, tmp_path):
    with watching(network, tmp_path, SLOW) as (caller, console), ThreadPoolExecutor(1) as pool:
        until(lambda: console.frames)
        network.passages()
        download = pool.submit(console.download, LARGE_FILE)
        keeps_up(caller, console, len(caller.spoke_at_s) / 50 + 3)
        assert all(passage.delay_s is not None for passage in network.passages())
        network.shape("clear")
        assert download.result() == caller.call.http.get(LARGE_FILE).content
        until(lambda: not console.frames[-1][2], 90)
    assert widths(console.frames)[-1] == 640


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.02)


async def test_the_console_knows_that_its_link_is_the_limit_and_keeps_a_feed_that_lags(
    network, tmp_path, monkeypatch
):
    monkeypatch.setattr(client, "PING_S", 1.5)
    network.shape(SLOW)
    async with contextlib.AsyncExitStack() as stack:
        server = stack.enter_context(network.server(tmp_path))
        caller, images = stack.enter_context(Caller(server)), []
        caller.start()
        with network.at_phone():
            far = client.Client(f"http://{CENTRE}:{server.http_port}", "ann", PASSWORD)
            stack.push_async_callback(far.close)
            await far.log_in()
            use = Use(watch=True, listen=True, talk=False)
            watcher = CallMedia(far, caller.call.id, Headset(), use, images.append)
            assert not watcher.is_link_slow
            await eventually(lambda: len(images) > 5 and watcher.is_link_slow)
            watcher.close()
            updates = await stack.enter_async_context(far.feed(as_console=True))

        def take_notes():
            for number in range(90):
                caller.call.post("notes", text=f"{number} " + "x" * 450).raise_for_status()

        network.shape(Link(1e6, 100e3, 0.04))
        writing = asyncio.create_task(asyncio.to_thread(take_notes))
        while "89 xxx" not in (await anext(updates)).model_dump_json():
            pass
        await writing
        assert caller.call.get()["answered_by"] == "ann"
        network.shape("dead")
        with pytest.raises(ConnectionClosed):
            _ = [update async for update in updates]
