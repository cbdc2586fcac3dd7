"""Logs as lines of JSON, with nothing in them that a caller said or that was measured."""

import json
import logging
import traceback
from datetime import UTC, datetime

from control_protocol.api import Event
from sip_control.records.record import Record

logger = logging.getLogger(__name__)

#: Of these, the log says that they happened, and to which call. It never has their text.
MILESTONES = ("ringing", "answered", "handover", "returned", "transfer", "alert", "ended")


class JsonFormatter(logging.Formatter):
    """An exception's message is left out, as it may quote whatever was being handled."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "at": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().partition("\n")[0],
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0] is not None:
            frames = traceback.extract_tb(record.exc_info[2])
            line["error"] = record.exc_info[0].__name__
            line["where"] = [f"{frame.filename}:{frame.lineno}" for frame in frames]
        return json.dumps(line)


def use_json() -> None:
    for handler in logging.getLogger().handlers:
        handler.setFormatter(JsonFormatter())
        # The SIP stack's own details quote messages.
        handler.addFilter(lambda r: r.levelno >= logging.WARNING or r.name == logger.name)
    logger.setLevel(logging.INFO)


def follow(record: Record, event: Event) -> None:
    if event.kind in MILESTONES and logger.isEnabledFor(logging.INFO):
        call = record.call
        fields = {"call": call.id, "event": event.kind, "node": call.node}
        fields |= {"user": call.answered_by, "follow_up": call.follow_up}
        logger.info("call %s: %s", call.id, event.kind, extra={"fields": fields})
