"""Listing and searching past calls, which are simulated, through the API."""

import random
import time
from datetime import UTC, datetime, timedelta

from benchmarks.load import rig
from benchmarks.tables import P5_P95, heading, row, spread
from control_protocol import api
from sip_control.store import archive, rows
from sip_control.store.database import open_database
from tests.support.postgres import Postgres
from tests.support.processes import Server

SIZES, TRIES = (10_000, 100_000), 40
TROUBLES = ("chest pain", "house fire", "car crash", "fell downstairs", "cannot breathe")
QUESTIONS = {
    "The newest 50": {},
    "To follow up": {"needs_attention": True},
    "A day long ago": {"since": "2026-01-02T00:00:00Z", "before": "2026-01-03T00:00:00Z"},
    "A phone number": {"q": "940 500 4321"},
    "A common word": {"q": "fire"},
    "Two common words": {"q": "fire elm"},
    "A word that is nowhere": {"q": "zebra"},
}


def call_number(number):
    chance, at = random.Random(number), datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=number)
    call = api.Call(
        id=chance.randbytes(8).hex(),
        sip_call_id=str(number),
        state=api.State.ENDED,
        caller=api.Caller(uri=f"sip:+1940{5_000_000 + number}@carrier.example"),
        dialled="sip:911@x",
        started_at=at,
        ended_at=at,
        follow_up="abandoned" if number % 20 == 0 else None,
        dealt_with_by="ann" if number % 20 == 0 and number > 400 else None,
    )
    where = f"{chance.randrange(999)} {chance.choice(('Elm', 'Oak', 'Main', 'Mill'))} Street"
    texts = {"ringing": "Call", "location": where, "note": chance.choice(TROUBLES), "ended": "End"}
    yield archive.save_call(call)
    for place, (kind, text) in enumerate(texts.items(), 1):
        yield archive.add_event(call.id, api.Event(id=place, at=at, kind=kind, text=text))


def time_questions(server):
    def taken_ms(filters):
        began_s = time.perf_counter()
        server.http.get("/api/calls", params=filters | {"limit": 50}).raise_for_status()
        return 1000 * (time.perf_counter() - began_s)

    return [[taken_ms(asked) for _ in range(TRIES)] for asked in QUESTIONS.values()]


def measure(name, url):
    with rig.scratch() as folder, Server(folder, database=url) as server:
        engine, figures = open_database(server.data, url), []
        for first, size in zip((0, *SIZES), SIZES, strict=False):
            for start in range(first, size, 2000):
                with engine.begin() as connection:
                    made = (write for n in range(start, start + 2000) for write in call_number(n))
                    rows.write(made, connection)
            if url:  # As its autovacuum would have, had the calls come over months.
                with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
                    connection.exec_driver_sql("VACUUM ANALYZE")
            figures.append(time_questions(server))
        engine.dispose()
    for question, few, many in zip(QUESTIONS, *figures, strict=True):
        row(name, question, spread(few, ".1f", P5_P95), spread(many, ".1f", P5_P95))


def main(_options):
    title = f"History: median (p5–p95) of {TRIES} requests, in ms"
    heading(title, "Database", "Query", *(f"{size:,} calls" for size in SIZES))
    measure("SQLite", None)
    with Postgres() as postgres:
        measure("PostgreSQL", postgres.url)
