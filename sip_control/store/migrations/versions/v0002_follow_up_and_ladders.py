"""Follow-up, callbacks, NG911 data and quality of calls; and their SIP messages."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for name in ("streams", "additional_data"):
        op.add_column("calls", sa.Column(name, sa.JSON, nullable=False, server_default="[]"))
    op.add_column("calls", sa.Column("contact", sa.Text, nullable=False, server_default="ok"))
    for name in ("return_path", "quality"):
        op.add_column("calls", sa.Column(name, sa.JSON))
    for name in (
        "transferring_to",
        "follow_up",
        "dealt_with_by",
        "callback_of",
        "nena_call_id",
        "nena_incident_id",
    ):
        op.add_column("calls", sa.Column(name, sa.Text))
    op.create_index("ix_calls_follow_up", "calls", ["follow_up", "dealt_with_by"])
    op.create_table(
        "sip_messages",
        sa.Column("call_id", sa.Text, sa.ForeignKey("calls.id"), primary_key=True),
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("at", sa.DateTime, nullable=False),
        sa.Column("sent", sa.Boolean, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("peer", "summary", "text")),
    )
