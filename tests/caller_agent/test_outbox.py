"""An upload that hangs on a network that the phone has left is broken off, and its picture kept."""

import asyncio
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
