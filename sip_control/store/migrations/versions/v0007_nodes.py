"""Several servers on one database; and indexes that keep a long history quick."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("calls", sa.Column("node", sa.Text))
    op.create_table(
        "nodes",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.Column("seen_s", sa.Float, nullable=False),
    )
    op.drop_index("ix_words_call_id")
    if op.get_bind().dialect.name == "postgresql":  # A range of words must be one of code points.
        op.execute('ALTER TABLE words ALTER COLUMN word TYPE text COLLATE "C"')
    op.create_index("ix_words_call_id_word", "words", ["call_id", "word"])
    op.drop_index("ix_calls_follow_up")
    is_open = sa.text("follow_up IS NOT NULL AND dealt_with_by IS NULL")
    only: dict[str, Any] = {"sqlite_where": is_open, "postgresql_where": is_open}
    op.create_index("ix_calls_to_follow_up", "calls", ["started_at"], unique=False, **only)
