"""The console's end of a media socket, against a server that follows a script."""

import asyncio
import contextlib

from websockets.asyncio.server import serve

from control_protocol import media
from dispatcher_gui.connection.client import Client
from dispatcher_gui.connection.media import CallMedia, Headset, Use
from tests.support import PATIENCE_S
from tests.support.links.far_console import film


async def test_a_console_whose_decoder_fails_keeps_asking_until_it_has_a_picture():
    shown, loop = asyncio.Event(), asyncio.get_running_loop()

    async def script(socket):
        """The first keyframe is damaged, and the first request for another is lost."""
        await socket.send(media.pack(media.Video("VP8", True, 0, b"damaged")))
        requests = []
        while len(requests) < 2:
            await socket.send(media.pack(media.Video("VP8", False, 0, film()[1])))
            with contextlib.suppress(TimeoutError):
                requests.append(await asyncio.wait_for(socket.recv(), 0.05))
        await socket.send(media.pack(media.Video("VP8", True, 0, film()[0])))
        await socket.wait_closed()

    film()
    async with serve(script, "127.0.0.1", 0) as server:
        client = Client(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", "ann", "")
        use = Use(watch=True, listen=False, talk=False)
        call = CallMedia(
            client, "1", Headset(), use, lambda _: loop.call_soon_threadsafe(shown.set)
        )
        await asyncio.wait_for(shown.wait(), PATIENCE_S)
        call.close()
        await client.close()
