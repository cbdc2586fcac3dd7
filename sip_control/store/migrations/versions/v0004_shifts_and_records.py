"""Custody, alarms and dispatch of a call; event hashes; search; the access log; webhooks."""

import sqlalchemy as sa
from alembic import op

from sip_control.store import search

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    for name in ("taken_at", "returned_at"):
        op.add_column("calls", sa.Column(name, sa.DateTime))
    for name in ("held_by", "offered_to", "legal_hold"):
        op.add_column("calls", sa.Column(name, sa.Text))
    for name in ("listeners", "alarms"):
        op.add_column("calls", sa.Column(name, sa.JSON, nullable=False, server_default="[]"))
    op.add_column("calls", sa.Column("dispatch", sa.JSON))
    op.execute("UPDATE calls SET taken_at = answered_at WHERE answered_by IS NOT NULL")
    op.add_column("events", sa.Column("hash", sa.Text))
    op.add_column(
        "users", sa.Column("revoked", sa.Boolean, nullable=False, server_default=sa.false())
    )
    op.add_column("users", sa.Column("preferences", sa.JSON))
    op.create_table(
        "accesses",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("at", sa.DateTime, nullable=False),
        sa.Column("user", sa.Text, nullable=False, index=True),
        sa.Column("call_id", sa.Text, index=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("address", "action", "detail")),
    )
    op.create_table(
        "deliveries",
        sa.Column("id", sa.Integer, primary_key=True),
        *(sa.Column(n, sa.Text, nullable=False) for n in ("url", "call_id", "message_id", "body")),
    )
    op.create_index("ix_deliveries_url_call_id", "deliveries", ["url", "call_id"])
    _index_words()


def _index_words() -> None:
    words = op.create_table(
        "words",
        sa.Column("word", sa.Text, primary_key=True),
        sa.Column("call_id", sa.Text, primary_key=True, index=True),
    )
    calls = sa.table("calls", sa.column("id"), sa.column("caller", sa.JSON))
    events = sa.table("events", *map(sa.column, ("call_id", "kind", "text")))
    connection = op.get_bind()
    for call_id, caller in connection.execute(sa.select(calls)).all():
        told = sa.select(events.c.text).where(events.c.kind.in_(search.KINDS))
        texts = connection.scalars(told.where(events.c.call_id == call_id))
        found = search.indexed(call_id, *(caller.get(key) for key in search.CALLER), *texts)
        op.bulk_insert(words, [{"word": word, "call_id": call_id} for word in found])
