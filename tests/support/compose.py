"""The services of docker-compose.yml, with their own commands and files, run as processes.

Only the paths differ: /app is the checkout, and /data is in the test's folder.
"""

import contextlib
import os
import re
import signal
import subprocess

import yaml

from tests.support import ROOT, START_S, program, until
from tests.support.postgres import Postgres, tool
from tests.support.processes import COMMAND, Process, Running, add_people, free_port

PORTS = ("SIP", "HTTP", "FTP", "SECOND_SIP", "SECOND_HTTP", "PROXY", "TURN", "POSTGRES")
SECRETS = ("FIRSTMINUTE_RELAY_SECRET", "FIRSTMINUTE_TURN_SECRET", "POSTGRES_PASSWORD")


def interpolated(text, variables):
    def value(match):
        name, kind, otherwise = match.groups()
        assert variables.get(name) or kind != ":?", f"{name} is required"
        return str(variables.get(name) or otherwise)

    return re.sub(r"\$\{(\w+)(:[-?])?([^}]*)\}", value, text)


class Daemon(Process):
    """With children, and a shutdown that sometimes hangs."""

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        super().__exit__()


class Compose(contextlib.ExitStack):
    def __init__(self, folder, env_file=None):
        super().__init__()
        self.folder, self.running = folder, {}
        self.variables = {f"{name}_PORT": free_port() for name in PORTS}
        self.variables |= {name: f"{name.lower()}-of-the-test" for name in SECRETS}
        for name, text in re.findall(r"(?m)^(\w+)=(.*)", env_file.read_text() if env_file else ""):
            self.variables.setdefault(name, interpolated(text, self.variables))
        services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
        wanted = [self.variables.get("COMPOSE_PROFILES")]
        self.services = {n: s for n, s in services.items() if s.get("profiles", wanted) == wanted}
        self.database = self.variables.get("FIRSTMINUTE_DATABASE")

    def up(self):
        if "postgres" in self.services:
            self.start("postgres")
        add_people(self.folder / "data/server", self.database)
        for name in self.services.keys() - {"postgres"}:
            self.start(name)
        for name in self.services:
            self.wait_for(name)
        return self

    def start(self, name):
        command = self._words(self.services[name]["command"])
        env = {key: self._words([v])[0] for key, v in self.services[name]["environment"].items()}
        if name == "postgres":
            port, init = env["PGPORT"], env["POSTGRES_INITDB_ARGS"].split()
            started = Postgres(env["POSTGRES_PASSWORD"], port, command[1:], init)
        elif command[0] == "firstminute":
            kind = Running if command[1] == "serve" else Process
            started = kind(*command[1:], env=env, command=COMMAND)
        else:
            folder = os.path.dirname(program({"coturn": "turnserver"}.get(name, name)))
            env |= {"PATH": f"{os.environ['PATH']}:{folder}", "TMPDIR": str(self.folder)}
            started = Daemon(*command, env=env, command=["setsid"])
        self.running[name] = self.enter_context(started)
        return started

    def wait_for(self, name):
        started = self.running[name]
        if isinstance(started, Running):
            started.wait_until_ready()
        until(lambda: self.is_healthy(name) or _has_died(started), START_S)
        return started

    def is_healthy(self, name):
        _, first, *rest = self._words(self.services[name]["healthcheck"]["test"])
        check = tool(first) if name == "postgres" else [first]
        return subprocess.run([*check, *rest], capture_output=True).returncode == 0

    def _words(self, words):
        said = (interpolated(word, self.variables) for word in words)
        places = {"/app/": f"{ROOT}/", "/data/": f"{self.folder}/data/"}
        return [re.sub("/app/|/data/", lambda place: places[place[0]], word) for word in said]


def _has_died(started):
    assert not isinstance(started, Process) or started.popen.poll() is None, started.output
