"""Backup, restore, moving to PostgreSQL, and the settings file."""

import re
import tomllib
from typing import get_args

import pytest
from pydantic import BaseModel

from sip_control.config import Config, load
from sip_control.store.archive import Archive
from sip_control.store.database import open_database
from tests.sip_control.devices.test_device import send_picture
from tests.sip_control.records.test_keeping import recorded_call
from tests.support import ROOT, until
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Call, Server, free_port, run

SETTINGS = ROOT / "deploy/firstminute.toml"

pytestmark = pytest.mark.timeout(300)


def full_call(server):
    def fill(call, peer):
        call.jpeg(send_picture(peer, peer.hello()["relay"], signals.jpeg()))
        peer.reads(71)
        peer.hush()
        call.post("notes", text="Has an EpiPen")

    call = recorded_call(server, then=fill)
    call.export()
    return call


def everything_of(call):
    parts = [call.get(part) for part in ("", "events", "vitals", "images", "sip")]
    files = ("recording", f"images/{parts[3][0]['name']}")
    return parts, [
        call.http.get(f"{call.path}/{file}").raise_for_status().content for file in files
    ]


def wait_until_on_disk(live, database):
    engine = open_database(live.server.data, database)
    try:
        until(lambda: (saved := Archive(engine).call(live.id)) and saved.answered_at)
    finally:
        engine.dispose()
    until((live.server.data / "recordings" / f"{live.id}.rec").exists)


def test_a_backup_made_during_a_call_restores_whole(tmp_path, database, request):
    (new := tmp_path / "new").mkdir()
    with Server(tmp_path, database=database) as server, Peer(server.sip_port) as peer:
        call = full_call(server)
        live, key = peer.connect(server), server.expect("^Key.*")[0]
        peer.talk(500)
        wait_until_on_disk(live, database)
        env = {"FIRSTMINUTE_DATABASE": database or ""}
        made = run("backup", tmp_path / "copy", "--data", server.data, env=env)
        assert "Backed up 2 calls, 1 pictures and 2 recordings" in made.stdout, made.stderr
        live.hears(500)
        before = everything_of(call)
        refused = run("restore", tmp_path / "copy", "--data", server.data, env=env)
        assert "another server is using" in refused.stderr
    assert "already has" in run("restore", tmp_path / "copy", "--data", server.data, env=env).stderr
    empty = database and request.getfixturevalue("postgres").new_database()
    env = {"FIRSTMINUTE_DATABASE": empty or ""}
    assert run("restore", tmp_path / "copy", "--data", new / "data", env=env).returncode == 0
    with Server(new, f"--set=node={tmp_path.name}", database=empty) as server:
        assert everything_of(Call(server, call.id)) == before
        assert Call(server, live.id).get()["follow_up"] == "dropped"
        assert server.expect("^Key.*")[0] == key


def test_one_machines_data_moves_to_postgresql(tmp_path, postgres):
    with Server(tmp_path) as server:
        call = full_call(server)
        before = everything_of(call)
    url = postgres.new_database()
    moved = run("migrate", "--data", server.data, env={"FIRSTMINUTE_DATABASE": url})
    assert "Copied 1 calls" in moved.stdout, moved.stderr
    (server.data / "firstminute.sqlite3").unlink()
    with Server(tmp_path, database=url) as server:
        assert everything_of(Call(server, call.id)) == before
        assert [found["id"] for found in server.calls(q="epipen")] == [call.id]
        later = full_call(server)
        assert server.log_in("sam").get("/api/audit", params={"call_id": later.id}).json()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("backup", "."), "already there"),
        (("restore", "nowhere"), "nor a backup"),
        (("migrate",), "FIRSTMINUTE_DATABASE"),
        (("serve", "--sip-port=0", "--set=max_cals=1"), "max_cals: no such setting"),
        (("serve", "--set=max_calls"), "NAME=VALUE"),
        (
            ("user", "revoke", "a", "--set=database=postgresql://u:hunter2@127.0.0.1:{}/d"),
            "refused",
        ),
    ],
)
def test_a_mistake_is_named_without_its_password(tmp_path, arguments, cause):
    port = free_port()
    refused = run(*(word.format(port) for word in arguments), "--data", tmp_path)
    assert refused.returncode
    assert cause in refused.stderr
    assert "hunter2" not in refused.stderr


def test_the_settings_file_has_every_setting_and_the_true_defaults():
    def missing(model, shown):
        for name, field in model.model_fields.items():
            kinds = (field.annotation, *get_args(field.annotation))
            section = [k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)]
            if name not in shown:
                yield name
            elif section:
                inside = shown[name]
                yield from missing(section[0], inside[0] if isinstance(inside, list) else inside)

    assert load(SETTINGS, {}) == Config()
    uncommented = re.sub(r"(?m)^# (?=\w+ = |\[)", "", SETTINGS.read_text())
    assert list(missing(Config, tomllib.loads(uncommented))) == []
