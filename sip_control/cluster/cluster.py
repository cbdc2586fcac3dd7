"""This node's view of the others: their calls, their people, and what to do when one dies."""

import asyncio
import contextlib
import functools
import logging
import ssl
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sqlalchemy.exc import SQLAlchemyError

from control_protocol import api
from control_protocol.centre import Fault
from sip_control.centre.switchboard import Switchboard
from sip_control.cluster.peer import Peer, Presence
from sip_control.cluster.roll import Node, Roll
from sip_control.records.errors import NoSuchCall, NotNow

logger = logging.getLogger(__name__)

SIGN_EVERY_S = 0.5
LINGER_S = 10  # An ended call is kept here until its node has surely saved it.
MOVING_S = 8  # For the consoles of a dead node to come to another, before their calls return.
MOURNED_S = 600
RINGS_AGAIN_S = 60  # For the proxy to bring a dead node's waiting call to another.

_T = TypeVar("_T")

#: Closes the open calls of these nodes, having first saved those that it is told of.
Reap = Callable[[list[str], list[api.Call]], list[api.Call]]


class Cluster:
    def __init__(self, roll: Roll, board: Switchboard, reap: Reap, trust: ssl.SSLContext) -> None:
        self.us, self.trust = roll.us, trust
        #: Set once all of our calls have ended and been saved.
        self.is_leaving = False
        self.peers: dict[str, Peer] = {}
        self._roll, self._board, self._reap = roll, board, reap
        self._holders: dict[str, str] = {}  # Of the calls in `board.elsewhere`.
        self._in_doubt: set[str] = set()
        self._buried: set[str] = set()  # By their secrets, which name one run of a node.
        #: By id: the calls that were cut off while ringing, and until when each is looked for.
        self._cut_off: dict[str, tuple[api.Call, float]] = {}
        self._thread = ThreadPoolExecutor(1, "roll")  # Its own, so that no export delays it.

    @property
    def leader(self) -> Peer | None:
        """Who does what only one node may do; None if it is we."""
        alive = [peer for peer in self.peers.values() if peer.is_alive]
        first = min(alive, key=lambda peer: peer.node.name, default=None)
        return first if first is not None and first.node.name < self.us.name else None

    @property
    def logged_in(self) -> dict[str, str]:
        linked = (peer for peer in self.peers.values() if peer.is_linked)
        return {name: role for peer in linked for name, role in peer.presence.logged_in.items()}

    def home_of(self, node: str | None) -> Peer | None:
        """Who alone may add to the record of a call that this node took; None if it is we."""
        if node == self.us.name:
            return None
        peer = self.peers.get(node or "")
        return peer if peer is not None and peer.is_alive else self.leader

    async def holder_of(self, call_id: str) -> Peer | None:
        if self._board.history.holds(call_id):
            return None
        if call_id in self._holders:
            return self.home_of(self._holders[call_id])
        with contextlib.suppress(SQLAlchemyError):
            if call := await asyncio.to_thread(self._board.history.archive.call, call_id):
                return self.home_of(call.node)
        return None

    def faults(self) -> Iterator[Fault]:
        for name, peer in sorted(self.peers.items()):
            if not peer.is_linked and 2 < time.monotonic() - peer.heard_at_s < MOURNED_S:
                yield Fault(part="node", text=f'The server "{name}" cannot be reached')

    async def run(self) -> None:
        try:
            while True:
                with contextlib.suppress(SQLAlchemyError):  # The writer raises the alarm for that.
                    self._meet(await self._blocking(self._roll.sign))
                    await self._bury()
                    await self._settle_doubts()
                    await self._clear_those_that_moved()
                self._count_consoles()
                await asyncio.sleep(SIGN_EVERY_S)
        finally:
            for peer in self.peers.values():
                peer.close()
            if self.is_leaving:
                with contextlib.suppress(SQLAlchemyError):
                    await self._blocking(self._roll.leave)
            self._thread.shutdown(wait=False)

    async def _blocking(self, work: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _meet(self, nodes: dict[str, Node]) -> None:
        for name in self.peers.keys() - nodes.keys():  # It has left in good order.
            self.peers.pop(name).close()
            self._in_doubt |= self._held_by(name)
        for name, node in nodes.items():
            if name in self.peers:
                self.peers[name].node = node
            else:
                self.peers[name] = Peer(node, self.trust, self._hear)

    async def _bury(self) -> None:
        for name, peer in list(self.peers.items()):
            if peer.is_alive:
                self._buried.discard(peer.node.secret)
            elif self.leader is None and peer.node.secret not in self._buried:
                known = [self._board.elsewhere[call_id] for call_id in self._held_by(name)]
                closed = await self._blocking(functools.partial(self._reap, [name], known))
                self._buried.add(peer.node.secret)
                self._in_doubt |= {call.id for call in (*known, *closed)}
                until_s = time.monotonic() + RINGS_AGAIN_S
                self._cut_off |= {c.id: (c, until_s) for c in closed if c.answered_at is None}
                if closed:
                    logger.error("the node %s has died, with %d calls", name, len(closed))

    async def _clear_those_that_moved(self) -> None:
        """A caller whose very same INVITE has rung on another node needs no callback."""
        if not self._cut_off:
            return
        ours = (call.record.call for call in self._board.live.values())
        known = (*ours, *self._board.elsewhere.values())
        ringing = {(c.sip_call_id, c.caller.uri): c for c in known if not c.was_interrupted}
        for old, until_s in list(self._cut_off.values()):
            if time.monotonic() >= until_s:
                del self._cut_off[old.id]
            elif (new := ringing.get((old.sip_call_id, old.caller.uri))) and new.id != old.id:
                with contextlib.suppress(NotNow, NoSuchCall):
                    await self._board.history.deal_with(
                        old.id, "the server", f"It rang again as {new.id}"
                    )
                del self._cut_off[old.id]

    async def _settle_doubts(self) -> None:
        """Calls whose node has gone or restarted; the database says what became of them."""
        for call_id in list(self._in_doubt):
            call = await self._blocking(
                functools.partial(self._board.history.archive.call, call_id)
            )
            self._in_doubt.discard(call_id)
            self._forget(call_id)
            if call is not None:
                self._board.feed.publish(api.CallUpdate(call=call))

    def _hear(self, peer: Peer, news: api.Sync | api.Update | Presence) -> None:
        match news:
            case Presence():
                self._count_consoles()
            case api.Sync(resumed=False):
                self._in_doubt |= self._held_by(peer.node.name) - {call.id for call in news.calls}
                for call in news.calls:
                    self._hear(peer, api.CallUpdate(call=call))
            case api.Sync() | api.FaultsUpdate():
                pass
            case _:
                if isinstance(news, api.CallUpdate):
                    self._keep(peer, news.call)
                self._board.feed.publish(news, is_ours=False)

    def _keep(self, peer: Peer, call: api.Call) -> None:
        self._board.elsewhere[call.id], self._holders[call.id] = call, peer.node.name
        if call.state is api.State.ENDED:
            asyncio.get_running_loop().call_later(LINGER_S, self._forget, call.id, call)

    def _forget(self, call_id: str, only_if: api.Call | None = None) -> None:
        if only_if is None or self._board.elsewhere.get(call_id) is only_if:
            self._board.elsewhere.pop(call_id, None)
            self._holders.pop(call_id, None)

    def _held_by(self, name: str) -> set[str]:
        return {call_id for call_id, holder in self._holders.items() if holder == name}

    def _count_consoles(self) -> None:
        recent = (p for p in self.peers.values() if time.monotonic() - p.heard_at_s < MOVING_S)
        self._board.staff.follow_others({user for p in recent for user in p.presence.at_console})
