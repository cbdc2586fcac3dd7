"""What gives way to sound on a busy server: SIP, silence and collecting garbage."""

import asyncio
import gc
import time
import weakref
from types import SimpleNamespace

import pytest
import uvloop

from sip_control.centre import garbage
from sip_control.config import Config
from sip_control.server import serve
from sip_stack.signalling import transport
from sip_stack.streams import metronome
from tests.support import PATIENCE_S
from tests.support.peer import Peer


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
def no_collection():
    gc.disable()
    yield
    gc.enable()


def test_an_abandoned_call_is_freed_uncollected_and_late_messages_do_no_harm(
    tmp_path, caplog, no_collection
):
    def weakly(call):
        own = (call.record, call.session, call.video, call.phones, call.phones.own, call.custody)
        return weakref.WeakSet([call, *own])

    def ring(peer):
        peer.invite()
        peer.expect(180)

    def cancel(peer):
        peer.request("CANCEL", sequence=peer.sequence, Via=peer.invitation["Via"])
        return peer.expect(487)["To"]

    def straggle(peer, to):
        assert cancel(peer) == to
        peer.request("ACK", sequence=peer.sequence, Via=peer.invitation["Via"], To=to)
        return peer.ask("BYE", To=to).kind

    async def main():
        config = Config(sip_port=0, http_port=0, ftp_port=0)
        async with serve(config, tmp_path) as server:
            with Peer(server.sip_port) as peer:
                await asyncio.to_thread(ring, peer)
                (call_id,) = server.switchboard.live
                parts = weakly(server.switchboard.live[call_id])
                to = await asyncio.to_thread(cancel, peer)
                await until(lambda: not parts)
                assert await asyncio.to_thread(straggle, peer, to) == 481
            assert (await server.switchboard.history.call(call_id)).follow_up == "abandoned"

    uvloop.run(main())
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []


def test_full_collections_wait_for_calls_to_end_and_for_a_surge_to_pass(monkeypatch):
    def count_waiting():
        board.rounds += 1
        return board.waiting

    async def collections_after(**change):
        vars(board).update(change, rounds=0, collections=0)
        await until(lambda: board.rounds > 3)
        return board.collections

    async def main():
        usual, task = gc.get_threshold(), asyncio.create_task(garbage.collect_sparingly(board))
        assert (await collections_after(), gc.get_threshold()) == (0, usual)
        assert await collections_after(count=50, ended=49) == 0
        assert gc.get_threshold()[2] > 10**6
        assert await collections_after(ended=50) == 1
        assert await collections_after(waiting=500, ended=1000) == 0
        monkeypatch.setattr(garbage, "AFTER_SURGE_S", 0)
        assert await collections_after(waiting=0) == 1
        task.cancel()
        await asyncio.wait([task])
        assert gc.get_threshold() == usual

    board = SimpleNamespace(count=0, ended=0, waiting=0, count_waiting=count_waiting)
    monkeypatch.setattr(garbage, "EVERY_S", 0)
    monkeypatch.setattr(
        gc, "collect", lambda: vars(board).update(collections=board.collections + 1)
    )
    uvloop.run(main())


class Clock(asyncio.SelectorEventLoop):
    """A loop whose time moves only when it is told to."""

    now_s = 0.0

    def time(self):
        return self.now_s


@pytest.mark.parametrize(
    ("streams", "late_s", "beats"),
    [(metronome.CROWD, 0, 49), (metronome.CROWD - 1, 0.01, 49), (metronome.CROWD, 0.01, 5)],
)
def test_silence_is_sent_less_often_only_by_a_crowded_loop_that_is_late(streams, late_s, beats):
    async def main():
        loop, times_s = asyncio.get_running_loop(), [[] for _ in range(streams)]
        stops = [metronome.every_period(each.append) for each in times_s]
        for step in range(1, 50):
            loop.now_s = step * metronome.PERIOD_S + late_s + 1e-6
            for _ in range(2):  # The timer runs after this task's next turn.
                await asyncio.sleep(0)
        for stop in stops:
            stop()
        return {len(each) for each in times_s}

    with asyncio.Runner(loop_factory=Clock) as runner:
        assert runner.run(main()) == {beats}


def test_a_backlog_of_sip_lets_the_rest_of_the_loop_run_between_its_messages():
    def handle_slowly(message, flow):
        time.sleep(transport.TURN_S)
        order.append("sip")
        asyncio.get_running_loop().call_soon(order.append, "sound")

    async def main():
        (sip := transport.Transport("127.0.0.1", 0)).bind()
        sip.on_message = handle_slowly
        with Peer(sip.port) as peer:
            for _ in range(10):
                peer.request("OPTIONS")
        await sip.open()
        await until(lambda: len(order) == 20)
        sip.close()

    order = []
    uvloop.run(main())
    assert order == ["sip", "sound"] * 10
