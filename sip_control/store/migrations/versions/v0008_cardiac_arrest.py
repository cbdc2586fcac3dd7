"""The two questions, CPR coaching, and the times of a cardiac arrest."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("calls", sa.Column("assessment", sa.JSON, nullable=False, server_default="{}"))
    op.add_column("calls", sa.Column("cpr", sa.JSON))
    op.add_column("calls", sa.Column("arrest", sa.JSON))
