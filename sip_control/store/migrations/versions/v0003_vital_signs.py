"""The patient and second phone of a call; the note and details of a reading."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("calls", sa.Column("patient", sa.JSON, nullable=False, server_default="{}"))
    op.add_column("calls", sa.Column("measuring", sa.Text, nullable=False, server_default="off"))
    for name in ("second_phone", "second_phone_of"):
        op.add_column("calls", sa.Column(name, sa.Text))
    op.add_column("readings", sa.Column("note", sa.Text))
    op.add_column("readings", sa.Column("details", sa.JSON, nullable=False, server_default="{}"))
