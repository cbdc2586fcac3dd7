"""The phones on a call, and which is steered."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("calls", sa.Column("phones", sa.JSON, nullable=False, server_default="[]"))
    op.add_column("calls", sa.Column("steered", sa.Text, nullable=False, server_default="call"))
