"""An upload is broken off when the phone changes network, or the caller stops sharing."""

import asyncio
import contextlib
import itertools
import socket

import pytest

from caller_agent import outbox
from control_protocol.messages import RelayAccess
from tests.support import PATIENCE_S


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_change_of_network_is_noticed_however_the_relay_is_named(
    host, tmp_path, monkeypatch
):
    addresses, problems = itertools.count(), asyncio.Queue()
    monkeypatch.setattr(outbox, "local_address_toward", lambda _: f"10.0.0.{next(addresses)}")
    pictures = outbox.Outbox(tmp_path, None, problems.put_nowait)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        pictures.send_to(RelayAccess(host=host, port=port, user="u", password="p"))
        name = pictures.add(b"picture")
        assert "changed network" in await asyncio.wait_for(problems.get(), PATIENCE_S)
        pictures.close()
    assert (tmp_path / name).exists()


async def test_a_withdrawn_upload_stops_though_its_first_cancellation_is_lost(
    tmp_path, monkeypatch
):
    began, stopped = asyncio.Event(), asyncio.Event()

    async def upload(*_):
        began.set()
        with contextlib.suppress(asyncio.CancelledError):  # As aioftp does, when a write just ends.
            await asyncio.Event().wait()
        try:
            await asyncio.Event().wait()
        finally:
            stopped.set()

    monkeypatch.setattr(outbox, "upload", upload)
    pictures = outbox.Outbox(tmp_path, None, pytest.fail)
    pictures.send_to(RelayAccess(host="127.0.0.1", port=21, user="u", password="p"))
    pictures.add(b"picture")
    await asyncio.wait_for(began.wait(), PATIENCE_S)
    pictures.send_to(None)
    assert await asyncio.wait_for(stopped.wait(), PATIENCE_S)
