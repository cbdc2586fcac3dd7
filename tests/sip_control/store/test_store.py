import contextlib
import shlex
import signal
import sqlite3
import subprocess

import psycopg
import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from sqlalchemy import create_engine

from sip_control.config import SetupError
from sip_control.export.verify import verify
from sip_control.store.database import FILE_NAME, open_database
from sip_control.store.people import People
from sip_control.store.tables import metadata
from tests.support import PATIENCE_S, START_S, until
from tests.support.peer import Peer
from tests.support.processes import COMMAND, PASSWORD, Call, Process, Server


def sql(folder, url=None):
    if url is not None:
        return contextlib.closing(psycopg.connect(url, autocommit=True))
    return contextlib.closing(sqlite3.connect(folder / FILE_NAME, PATIENCE_S, isolation_level=None))


def test_the_migrations_build_todays_tables(tmp_path, database):
    with open_database(tmp_path, database).connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


@pytest.mark.parametrize("revision", ["0001", "0002", "0003"])
def test_a_released_database_opens_whole(tmp_path, revision):
    (data := tmp_path / "data").mkdir()
    alembic = Config()
    alembic.set_main_option("script_location", "sip_control.store:migrations")
    with create_engine(f"sqlite:///{data / FILE_NAME}").begin() as connection:
        alembic.attributes["connection"] = connection
        command.upgrade(alembic, revision)
    with sql(data) as database:
        database.executescript(
            """
            INSERT INTO calls (id, sip_call_id, state, caller, dialled, location, media, started_at)
            VALUES ('old', 'c', 'ended', '{"uri": "sip:a@b", "registered": true, "account": "a"}',
                'sip:911@x', '{"lat": 1.5, "lon": 2, "radius_m": 3, "civic": null, "method": null}',
                '{"audio": {"codec": "G722", "packets": 9, "lost": 1}, "video": null}',
                '2026-01-02 03:04:05.000000');
            INSERT INTO events VALUES ('old', 1, '2026-01-02 03:04:05.000000', 'chat', 'hi', '{}');
            INSERT INTO readings (call_id, id, at, sign, value, unit, quality, method, reason,
                waveform) VALUES ('old', 1, '2026-01-02 03:04:06.000000', 'pulse', 71.5,
                '/min', 0.9, 'fingertip', NULL, '{"rate_hz": 30, "samples": [1, 2]}');
            """
        )
    People(open_database(data)).add_user("ann", PASSWORD)
    with Server(tmp_path) as server:
        call = Call(server, "old")
        seen = call.get()
        assert (seen["location"]["lat"], seen["media"]["audio"]["packets"]) == (1.5, 9)
        assert (seen["streams"], seen["contact"], seen["follow_up"]) == ([], "ok", None)
        assert ([event["text"] for event in call.get("events")], call.get("sip")) == (["hi"], [])
        (vital,) = call.get("vitals")
        assert (vital["value"], vital["waveform"]["samples"], vital["details"]) == (
            71.5,
            [1, 2],
            {},
        )
        assert (seen["measuring"], seen["patient"]["age_years"]) == ("off", None)
        assert "no address" in call.post("callback").json()["detail"]
        assert [found["id"] for found in server.calls(q="hi")] == ["old"]
        call.post("notes", text="Read again").raise_for_status()
        (tmp_path / "old.zip").write_bytes(call.http.get(f"{call.path}/export").content)
        assert verify(tmp_path / "old.zip").problems == []


def test_a_newer_database_is_refused(tmp_path, database):
    open_database(tmp_path, database).dispose()
    with sql(tmp_path, database) as raw:
        raw.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SetupError, match="newer firstminute"):
        open_database(tmp_path, database)


def test_a_foreign_file_is_refused_untouched(tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / FILE_NAME).write_text("not a database" * 99)
    with pytest.raises(SetupError, match="not a database"):
        open_database(tmp_path / "other")
    assert (tmp_path / "other" / FILE_NAME).read_text() == "not a database" * 99


def test_any_text_is_stored_and_read_back_as_it_came(tmp_path, database):
    said = "nul \0, backslash \\0 \\u0000, 火 and '; DROP TABLE calls; --"
    with Server(tmp_path, database=database) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        peer.ask("MESSAGE", said, "text/plain")
        peer.reads(71, reason=None, details={"note": said})
        call.post("notes", text=said).raise_for_status()
        peer.ask("BYE")
        before = [call.get(part) for part in ("events", "vitals")]
    with Server(tmp_path, database=database) as server:
        call = Call(server, call.id)
        assert [call.get(part) for part in ("events", "vitals")] == before
        assert any(said in rung["text"] for rung in call.get("sip"))
        assert b'"problems": []' in call.export().read("manifest.json")


def test_a_locked_database_costs_no_call_and_loses_nothing(tmp_path, database):
    with (
        Server(tmp_path, database=database) as server,
        Peer(server.sip_port) as peer,
        sql(server.data, database) as raw,
    ):
        raw.execute("BEGIN; LOCK calls IN EXCLUSIVE MODE" if database else "BEGIN IMMEDIATE")
        call = peer.connect(server)
        assert peer.audio.recv(999)
        peer.ask("BYE")
        events = call.get("events")
        until(lambda: server.http.get("/healthz").json()["store"] == "failing")
        raw.execute("ROLLBACK")
        server.expect("takes writes again")
    with Server(tmp_path, database=database) as server:
        assert Call(server, call.id).get("events") == events


def test_a_shutdown_says_goodbye_and_a_crash_is_closed_on_restart(tmp_path, database):
    with Server(tmp_path, database=database) as server, Peer(server.sip_port) as peer:
        peer.connect(server)
        server.popen.send_signal(signal.SIGINT)
        peer.respond(peer.expect("BYE"), 200)
        assert server.wait() == 0
    with Server(tmp_path, database=database) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        call.post("notes", text="Acknowledged, so kept").raise_for_status()
        server.popen.kill()
    with Server(tmp_path, database=database) as server:
        assert Call(server, call.id).event("Acknowledged, so kept")
        assert len(server.calls(needs_attention=True)) == 2
        reasons = [call["end_reason"] for call in server.calls(state="ended")]
    assert reasons == ["the server stopped during the call", "the server was shut down"]


@pytest.mark.timeout(300)  # It starts several programs in turn.
def test_a_server_starts_and_takes_calls_on_a_disk_that_is_full(tmp_path):
    if subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "x", tmp_path]).returncode:
        pytest.skip("this machine lets no user mount a small disk of their own")
    ports = "--sip-port=0 --http-port=0 --ftp-port=0"
    serve = f"{shlex.join(COMMAND)} serve --data d --auto-answer {ports}"
    script = (
        f'mount -t tmpfs -o size=8m x "$0" && cd "$0" && mkfifo out; {serve} >out & '
        f"grep -q Ready out; kill $!; wait; cat /dev/zero >filler; exec {serve}"
    )
    with Process(tmp_path, command=["unshare", "-rm", "sh", "-c", script]) as server:
        server.STOP = signal.SIGINT
        server.expect("No space left on device")
        with Peer(int(server.expect(r"^SIP .*:(\d+)", timeout_s=START_S)[1])) as peer:
            peer.invite()
            peer.acknowledge(peer.expect(200))
            assert peer.audio.recv(999)
