import contextlib
import sqlite3

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sip_control.config import SetupError
from sip_control.store.database import FILE_NAME, open_database
from sip_control.store.tables import metadata
from tests.support import until
from tests.support.peer import Peer
from tests.support.processes import Call, Server


def sql(folder):
    return contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None))


def test_the_migrations_build_todays_tables(tmp_path):
    with open_database(tmp_path).connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_a_newer_or_foreign_database_is_refused_untouched(tmp_path):
    open_database(tmp_path).dispose()
    with sql(tmp_path) as database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SetupError, match="newer firstminute"):
        open_database(tmp_path)
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / FILE_NAME).write_text("not a database" * 99)
    with pytest.raises(SetupError, match="not a database"):
        open_database(tmp_path / "other")
    assert (tmp_path / "other" / FILE_NAME).read_text() == "not a database" * 99


def test_a_locked_database_costs_no_call_and_loses_nothing(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer, sql(server.data) as database:
        database.execute("BEGIN IMMEDIATE")
        call = peer.connect(server)
        assert peer.audio.recv(999)
        peer.ask("BYE")
        events = call.get("events")
        until(lambda: server.http.get("/healthz").json()["store"] == "failing")
        database.execute("ROLLBACK")
        server.expect("takes writes again")
    with Server(tmp_path) as server:
        assert Call(server, call.id).get("events") == events


def test_a_shutdown_says_goodbye_and_a_crash_is_closed_on_restart(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer:
        peer.connect(server)
        server.popen.terminate()
        peer.respond(peer.expect("BYE"), 200)
        assert server.wait() == 0
    with Server(tmp_path) as server, Peer(server.sip_port) as peer, sql(server.data) as database:
        peer.connect(server)
        until(lambda: database.execute("SELECT 1 FROM calls WHERE state = 'active'").fetchall())
        server.popen.kill()
    with Server(tmp_path) as server:
        reasons = [call["end_reason"] for call in server.calls(state="ended")]
    assert reasons == ["the server stopped during the call", "the server was shut down"]
