"""Logins, accounts, and calls with their events, readings and pictures."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(**kinds: type[sa.types.TypeEngine]) -> list[sa.Column]:  # type: ignore[type-arg]
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _optional(**kinds: type[sa.types.TypeEngine]) -> list[sa.Column]:  # type: ignore[type-arg]
    return [sa.Column(name, kind) for name, kind in kinds.items()]


def upgrade() -> None:
    op.create_table(
        "users",
        *_required(name=sa.Text, role=sa.Text, password_hash=sa.Text),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "accounts",
        *_required(name=sa.Text, ha1_md5=sa.Text, ha1_sha256=sa.Text),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "calls",
        *_required(id=sa.Text, sip_call_id=sa.Text, state=sa.Text, caller=sa.JSON),
        *_required(dialled=sa.Text, media=sa.JSON, started_at=sa.DateTime),
        *_optional(location=sa.JSON, device=sa.JSON, answered_at=sa.DateTime, answered_by=sa.Text),
        *_optional(ended_at=sa.DateTime, end_reason=sa.Text),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_calls_sip_call_id", "calls", ["sip_call_id"])
    op.create_index("ix_calls_started_at", "calls", ["started_at"])
    op.create_index("ix_calls_state_started_at", "calls", ["state", "started_at"])
    op.create_table(
        "events",
        *_required(call_id=sa.Text, id=sa.Integer, at=sa.DateTime),
        *_required(kind=sa.Text, text=sa.Text, data=sa.JSON),
        sa.PrimaryKeyConstraint("call_id", "id"),
        sa.ForeignKeyConstraint(["call_id"], ["calls.id"]),
    )
    op.create_table(
        "readings",
        *_required(call_id=sa.Text, id=sa.Integer, at=sa.DateTime),
        *_required(sign=sa.Text, unit=sa.Text, quality=sa.Float, method=sa.Text),
        *_optional(value=sa.Float, reason=sa.Text, waveform=sa.JSON),
        sa.PrimaryKeyConstraint("call_id", "id"),
        sa.ForeignKeyConstraint(["call_id"], ["calls.id"]),
    )
    op.create_table(
        "pictures",
        *_required(call_id=sa.Text, name=sa.Text, at=sa.DateTime, size=sa.Integer),
        *_required(sha256=sa.Text, width=sa.Integer, height=sa.Integer, jpeg=sa.LargeBinary),
        sa.PrimaryKeyConstraint("call_id", "name"),
        sa.ForeignKeyConstraint(["call_id"], ["calls.id"]),
    )
