"""Deleting old calls and recordings, if the operator has said when."""

import asyncio
import functools
import logging
from collections.abc import Callable
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Connection, Engine, select
from sqlalchemy.exc import SQLAlchemyError

from control_protocol.centre import Access
from sip_control.centre.switchboard import Switchboard
from sip_control.config import RetentionConfig
from sip_control.records.recorder import SUFFIX, Recorder
from sip_control.runtime.clock import now
from sip_control.store import archive, tables
from sip_control.store.writer import Writer

logger = logging.getLogger(__name__)

LONGEST_INTERVAL_S = 3600
BATCH = 20  # Calls in one transaction, which live calls' writes wait behind.

_CALL = tables.calls.c
_PARTS = (
    *(tables.events, tables.readings, tables.pictures, tables.sip_messages),
    *(tables.strips, tables.words, tables.deliveries),
)


def _expired(before: datetime) -> ColumnElement[bool]:
    """Neither a call under a legal hold, nor one that is still to be followed up."""
    settled = _CALL.follow_up.is_(None) | _CALL.dealt_with_by.is_not(None)
    return (_CALL.ended_at < before) & _CALL.legal_hold.is_(None) & settled


class Retention:
    def __init__(
        self, board: Switchboard, engine: Engine, writer: Writer, recorder: Recorder
    ) -> None:
        self._board, self._engine, self._writer, self._recorder = board, engine, writer, recorder

    async def run(
        self, config: RetentionConfig, is_ours: Callable[[str | None], bool] = lambda node: True
    ) -> None:
        """`is_ours` says whether we look after the calls that a node took."""
        rules = [(config.days, True), (config.recording_days, False)]
        periods = [(timedelta(days), whole) for days, whole in rules if days is not None]
        while periods:
            for period, whole in periods:
                try:
                    await self._sweep(now() - period, whole, is_ours)
                except (SQLAlchemyError, OSError) as error:
                    logger.error("old calls cannot be deleted now: %s", error)
            shortest_s = min(period.total_seconds() for period, _ in periods)
            await asyncio.sleep(min(LONGEST_INTERVAL_S, max(0.5, shortest_s / 10)))

    async def _sweep(
        self, before: datetime, whole: bool, is_ours: Callable[[str | None], bool]
    ) -> None:
        nodes = await asyncio.to_thread(self._find, before, whole)
        found = [call_id for call_id, node in nodes.items() if is_ours(node)]
        for start in range(0, len(found), BATCH):
            with self._board.history.set_aside(found[start : start + BATCH]) as batch:
                await self._writer.run(functools.partial(self._delete, batch, before, whole))

    def _find(self, before: datetime, whole: bool) -> dict[str, str | None]:
        recorded = {path.stem for path in self._recorder.folder.glob(f"*{SUFFIX}")}
        with self._engine.connect() as connection:
            expired = connection.execute(select(_CALL.id, _CALL.node).where(_expired(before)))
            return {call_id: node for call_id, node in expired if whole or call_id in recorded}

    def _delete(
        self, ids: list[str], before: datetime, whole: bool, connection: Connection
    ) -> None:
        """Looks again, because a legal hold may have been written since they were found."""
        what = "the whole record" if whole else "the sound and video"
        for call_id in connection.scalars(
            select(_CALL.id).where(_CALL.id.in_(ids), _expired(before))
        ).all():
            self._recorder.path_of(call_id).unlink(missing_ok=True)
            if whole:
                for table in _PARTS:
                    connection.execute(table.delete().where(table.c.call_id == call_id))
                connection.execute(tables.calls.delete().where(_CALL.id == call_id))
            else:
                text = "The sound and video were deleted, as the retention period is over"
                archive.append_event(connection, call_id, "retention", text, now())
            entry = {"user": "(retention)", "address": "", "action": "delete", "detail": what}
            archive.add_access(Access(at=now(), call_id=call_id, **entry))(connection)
