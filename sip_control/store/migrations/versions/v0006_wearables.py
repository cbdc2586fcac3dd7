"""Data-only alerts, and a wearable monitor's samples."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("calls", sa.Column("alert", sa.JSON))
    op.create_table(
        "strips",
        sa.Column("call_id", sa.Text, sa.ForeignKey("calls.id"), primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("at", sa.DateTime, nullable=False),
        sa.Column("rate_hz", sa.Float, nullable=False),
        sa.Column("block", sa.LargeBinary, nullable=False),
    )
