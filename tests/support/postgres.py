"""A real PostgreSQL of the test's own."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support import START_S, program
from tests.support.processes import Process, free_port

#: It refuses to run as root.
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] * (os.geteuid() == 0)


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return [*AS_NOBODY, "env", "--chdir=/", str(found[-1]) if found else program(name)]


class Postgres:
    """Set up as the official image does it: one user, with a database of the same name."""

    def __init__(self, password="secret", port=None, flags=(), init=("--auth=scram-sha-256",)):
        self.port = port or free_port()
        self.url = f"postgresql://firstminute:{password}@127.0.0.1:{self.port}/firstminute"
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        (self._folder / "password").write_text(password)
        if AS_NOBODY:
            os.chown(self._folder, 65534, 65534)
        data = ("-D", self._folder / "data")
        self._flags = (*data, "-k", self._folder, *(flags or ("-h", "127.0.0.1", "-p", self.port)))
        login = ("--username=firstminute", f"--pwfile={self._folder}/password")
        making = [*tool("initdb"), *data, *login, *init, "-E", "UTF8", "--no-sync"]
        subprocess.run(making, check=True, stdout=subprocess.DEVNULL)
        self.start()
        self.new_database("firstminute")

    def start(self):
        self._process = Process(*self._flags, command=tool("postgres"), env={"LC_ALL": "C"})
        with self._process.starting():
            self._process.expect("ready to accept connections", timeout_s=START_S)

    def crash(self):
        with self._process:
            self._process.popen.send_signal(signal.SIGQUIT)
            self._process.wait()

    def new_database(self, name=None):
        server, name = self.url.rpartition("/")[0], name or f"test_{secrets.token_hex(4)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)
