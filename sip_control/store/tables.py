"""Today's tables. Any change here needs a migration; a test compares the two."""

import re
from datetime import UTC, datetime

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Float,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    TypeDecorator,
    false,
    text,
    types,
)


class UtcTime(TypeDecorator[datetime]):
    """SQLite drops time zones, so times are stored in UTC and marked again when read."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class Text(TypeDecorator[str]):
    """PostgreSQL takes no NUL, which a caller can send; there it is escaped by a non-character."""

    impl = types.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        if value is None or dialect.name != "postgresql":
            return value
        return value.replace("\ufdd0", "\ufdd01").replace("\0", "\ufdd00")

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        if value is None or dialect.name != "postgresql":
            return value
        return re.sub("\ufdd0(.)", lambda escape: "\0" if escape[1] == "0" else "\ufdd0", value)


def _of_call() -> Column[str]:
    return Column("call_id", ForeignKey("calls.id"), primary_key=True)


metadata = MetaData()

_OPEN = text("follow_up IS NOT NULL AND dealt_with_by IS NULL")

users = Table(
    "users",
    metadata,
    Column("name", Text, primary_key=True),
    Column("role", Text, nullable=False),
    Column("password_hash", Text, nullable=False),
    Column("revoked", Boolean, nullable=False, server_default=false()),
    Column("preferences", JSON),
)

accounts = Table(
    "accounts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("ha1_md5", Text, nullable=False),
    # A digest cannot be worked out later without the password, so both are kept from the start.
    Column("ha1_sha256", Text, nullable=False),
)

calls = Table(
    "calls",
    metadata,
    Column("id", Text, primary_key=True),
    Column("sip_call_id", Text, nullable=False, index=True),
    Column("state", Text, nullable=False),
    Column("caller", JSON, nullable=False),
    Column("dialled", Text, nullable=False),
    Column("location", JSON),
    Column("media", JSON, nullable=False),
    Column("device", JSON),
    Column("started_at", UtcTime, nullable=False, index=True),
    Column("answered_at", UtcTime),
    Column("answered_by", Text),
    Column("ended_at", UtcTime),
    Column("end_reason", Text),
    Column("streams", JSON, nullable=False, server_default="[]"),
    Column("contact", Text, nullable=False, server_default="ok"),
    Column("transferring_to", Text),
    Column("follow_up", Text),
    Column("dealt_with_by", Text),
    Column("callback_of", Text),
    Column("return_path", JSON),
    Column("nena_call_id", Text),
    Column("nena_incident_id", Text),
    Column("additional_data", JSON, nullable=False, server_default="[]"),
    Column("quality", JSON),
    Column("patient", JSON, nullable=False, server_default="{}"),
    Column("measuring", Text, nullable=False, server_default="off"),
    Column("second_phone", Text),
    Column("second_phone_of", Text),
    Column("taken_at", UtcTime),
    Column("returned_at", UtcTime),
    Column("held_by", Text),
    Column("offered_to", Text),
    Column("listeners", JSON, nullable=False, server_default="[]"),
    Column("alarms", JSON, nullable=False, server_default="[]"),
    Column("dispatch", JSON),
    Column("legal_hold", Text),
    Column("phones", JSON, nullable=False, server_default="[]"),
    Column("steered", Text, nullable=False, server_default="call"),
    Column("alert", JSON),
    Column("node", Text),
    Column("assessment", JSON, nullable=False, server_default="{}"),
    Column("cpr", JSON),
    Column("arrest", JSON(none_as_null=True)),
    Index("ix_calls_state_started_at", "state", "started_at"),
    Index("ix_calls_to_follow_up", "started_at", sqlite_where=_OPEN, postgresql_where=_OPEN),
)

sip_messages = Table(
    "sip_messages",
    metadata,
    _of_call(),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("at", UtcTime, nullable=False),
    Column("sent", Boolean, nullable=False),
    Column("peer", Text, nullable=False),
    Column("summary", Text, nullable=False),
    Column("text", Text, nullable=False),
)

events = Table(
    "events",
    metadata,
    _of_call(),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("at", UtcTime, nullable=False),
    Column("kind", Text, nullable=False),
    Column("text", Text, nullable=False),
    Column("data", JSON, nullable=False),
    Column("hash", Text),
)

readings = Table(
    "readings",
    metadata,
    _of_call(),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("at", UtcTime, nullable=False),
    Column("sign", Text, nullable=False),
    Column("value", Float),
    Column("unit", Text, nullable=False),
    Column("quality", Float, nullable=False),
    Column("method", Text, nullable=False),
    Column("reason", Text),
    Column("waveform", JSON),
    Column("note", Text),
    Column("details", JSON, nullable=False, server_default="{}"),
)

pictures = Table(
    "pictures",
    metadata,
    _of_call(),
    Column("name", Text, primary_key=True),
    Column("at", UtcTime, nullable=False),
    Column("size", Integer, nullable=False),
    Column("sha256", Text, nullable=False),
    Column("width", Integer, nullable=False),
    Column("height", Integer, nullable=False),
    Column("jpeg", LargeBinary, nullable=False),
)

strips = Table(
    "strips",
    metadata,
    _of_call(),
    Column("id", Text, primary_key=True),
    Column("at", UtcTime, nullable=False),
    Column("rate_hz", Float, nullable=False),
    Column("block", LargeBinary, nullable=False),
)

words = Table(
    "words",
    metadata,
    Column("word", Text, primary_key=True),
    Column("call_id", Text, primary_key=True),
    Index("ix_words_call_id_word", "call_id", "word"),
)

# The servers that share this database. Each proves itself to the others with its own secret.
nodes = Table(
    "nodes",
    metadata,
    Column("name", Text, primary_key=True),
    Column("url", Text, nullable=False),
    Column("secret", Text, nullable=False),
    Column("seen_s", Float, nullable=False),
)

# The access log outlives the calls that it names.
accesses = Table(
    "accesses",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("at", UtcTime, nullable=False),
    Column("user", Text, nullable=False, index=True),
    Column("address", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("call_id", Text, index=True),
    Column("detail", Text, nullable=False),
)

# Webhooks that are still to be delivered.
deliveries = Table(
    "deliveries",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("url", Text, nullable=False),
    Column("call_id", Text, nullable=False),
    Column("message_id", Text, nullable=False),
    Column("body", Text, nullable=False),
    Index("ix_deliveries_url_call_id", "url", "call_id"),
)
