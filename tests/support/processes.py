"""The product's commands, run as separate processes."""

import contextlib
import fcntl
import functools
import io
import json
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import zipfile
from itertools import product

import httpx
import numpy as np
from argon2 import PasswordHasher
from PIL import Image
from websockets.sync.client import connect

from caller_agent.hardware.simulated import SimulatedVoice
from control_protocol import media
from sip_control.store.database import open_database
from sip_control.store.people import People
from sip_control.store.tables import users
from tests.support import PATIENCE_S, START_S, nursery, until
from tests.support.inputs.signals import has_pitch

PASSWORD = "correct-horse"
COMMAND = [sys.executable, "-m", "firstminute"]


@functools.cache
def _hash():
    """A cheap one: tests start hundreds of servers."""
    return PasswordHasher(time_cost=1, memory_cost=64, parallelism=1).hash(PASSWORD)


def run(*arguments, stdin="", env=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=stdin,
        capture_output=True,
        text=True,
        timeout=90,
        env=os.environ | (env or {}),
    )


@functools.cache
def _port_claims():
    """A file in which a process locks one byte for each port that it claims, until it ends."""
    path = os.path.join(tempfile.gettempdir(), f"firstminute-test-ports-{os.getuid()}")
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


_unclaimed_ports = list(range(10000, 16000, 2))


def free_port():
    """Even, free on UDP and TCP along with the next, and below the ports that are handed out.

    No other test is given it, however long it stays unbound.
    """
    while True:
        port = _unclaimed_ports.pop(secrets.randbelow(len(_unclaimed_ports)))
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            fcntl.lockf(_port_claims(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
            for number, kind in product((port, port + 1), (socket.SOCK_STREAM, socket.SOCK_DGRAM)):
                held.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", number))
            return port


class Process:
    STOP = signal.SIGTERM

    def __init__(self, *arguments, env=None, command=None):
        """With no `command` it is firstminute, which may be forked rather than started."""
        self.lines = []
        self._changed = threading.Condition()
        self._done = False
        arguments, env = [*map(str, arguments)], env or {}
        is_plain = command is None and all(name.startswith("FIRSTMINUTE_") for name in env)
        if is_plain and arguments[0] in nursery.IMPORTS:
            self.popen = nursery.Forked(arguments, os.environ | env)
        else:
            self.popen = subprocess.Popen(
                [*(command or COMMAND), *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                env=os.environ | env,
            )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout:
            for line in self.popen.stdout:
                with self._changed:
                    self.lines.append(line.rstrip("\n"))
                    self._changed.notify_all()
        with self._changed:
            self._done = True
            self._changed.notify_all()

    @contextlib.contextmanager
    def starting(self):
        """Stops it if this block fails, as no `with` statement has hold of it yet."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):  # The first failure says more.
                self.__exit__()
            raise

    @property
    def output(self):
        return "\n".join(self.lines)

    def matching(self, pattern):
        return [match for line in self.lines if (match := re.search(pattern, line))]

    def expect(self, pattern, count=1, timeout_s=PATIENCE_S):
        """The time runs from its first line of output, since until then it is only starting."""
        with self._changed:
            self._changed.wait_for(lambda: self._done or self.lines, START_S)
            self._changed.wait_for(
                lambda: self._done or len(self.matching(pattern)) >= count, timeout_s
            )
        found = self.matching(pattern)
        assert len(found) >= count, f"no {pattern!r} in:\n{self.output}"
        return found[count - 1]

    def press(self, key):
        self.popen.stdin.write(key)
        self.popen.stdin.flush()

    def wait(self, timeout_s=PATIENCE_S):
        status = self.popen.wait(timeout_s)
        self._reader.join(5)
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.send_signal(self.STOP)
        try:
            self.wait()
        finally:
            self.popen.kill()
            self.popen.stdin.close()
        assert "Traceback" not in self.output, self.output


def add_people(data, database=None):
    """ann, bob, the supervisor sam, and the SIP account alice."""
    engine = open_database(data, database)
    if not People(engine).has_users():
        with engine.begin() as connection:
            roles = {"ann": "call-taker", "bob": "call-taker", "sam": "supervisor"}
            rows = [{"name": n, "role": r, "password_hash": _hash()} for n, r in roles.items()]
            connection.execute(users.insert(), rows)
        People(engine).add_account("alice", PASSWORD)
    engine.dispose()


class Running(Process):
    """A `firstminute serve` whose people `add_people` made. Requests are made as ann."""

    STOP = signal.SIGINT  # Which does not wait for its calls.
    http = trust = None

    def wait_until_ready(self):
        self.expect("^Ready", timeout_s=START_S)
        self.sip_port = int(self.expect(r"^SIP .*:(\d+)")[1])
        self.http_port = int(self.expect(r"^API .*:(\d+)")[1])
        self.tls_port = next((int(m[1]) for m in self.matching(r"^TLS .*:(\d+)")), None)
        self.url = self.expect(r"^API +(\S+)")[1].replace("[::]", "[::1]")
        self.http = self.log_in("ann")

    def log_in(self, name):
        http = httpx.Client(
            base_url=self.url, timeout=60, trust_env=False, verify=self.trust or False
        )
        token = http.post("/api/login", json={"name": name, "password": PASSWORD}).json()["token"]
        http.headers["Authorization"] = f"Bearer {token}"
        return http

    def socket(self, path, http=None):
        login = {"Authorization": (http or self.http).headers["Authorization"]}
        url = self.url.replace("http", "ws") + path
        how = {"proxy": None, "max_queue": None, "open_timeout": PATIENCE_S, "ssl": self.trust}
        return connect(url, additional_headers=login, **how)

    def when(self, attempt, timeout_s=PATIENCE_S):
        """The first true result, trying again each time the server's feed has news."""
        with self.socket("/api/events") as feed:
            return until(attempt, timeout_s, lambda: feed.recv(timeout_s))

    def calls(self, **filters):
        return self.http.get("/api/calls", params=filters).json()

    def ringing(self, **filters):
        return Call(self, self.when(lambda: self.calls(state="ringing", **filters))[0]["id"])

    def active(self):
        return Call(self, self.when(lambda: self.calls(state="active"))[0]["id"])

    def hang_up_all(self):
        with contextlib.closing(self.log_in("sam")) as supervisor:
            for state in ("active", "held", "ringing"):  # A call may be on its way to the queue.
                for call in self.calls(state=state, limit=1000):
                    supervisor.post(f"/api/calls/{call['id']}/hangup")
        for call in self.calls(needs_attention=True):
            Call(self, call["id"]).post("dismiss")

    def faults(self):
        with self.socket("/api/events") as feed:
            return {fault["part"]: fault["text"] for fault in json.loads(feed.recv())["faults"]}

    def metric(self, name):
        text = self.http.get("/metrics").raise_for_status().text
        return float(re.search(rf"(?m)^{re.escape(name)} (\S+)", text)[1])

    def __exit__(self, *_):
        if self.http is not None:
            self.http.close()
        super().__exit__()


class Server(Running):
    """On free ports, with its data and settings in `folder`."""

    def __init__(self, folder, *flags, config="", env=None, trust=None, database=None, **how):
        self.data, self.trust = folder / "data", trust
        env = {"FIRSTMINUTE_DATABASE": database or ""} | (env or {})
        if not self.data.exists():
            add_people(self.data, database)
        (folder / "server.toml").write_text(config)
        ports = ("--sip-port=0", "--http-port=0", "--ftp-port=0")
        settings = ("--data", self.data, "--config", folder / "server.toml")
        node = [f"--set=node={folder.name[-80:]}"] if database else []
        super().__init__("serve", *settings, *ports, *node, *flags, env=env, **how)
        with self.starting():
            self.wait_until_ready()


def waiting_frames(socket):
    """What a media socket has received and nobody has read."""
    with contextlib.suppress(TimeoutError):
        while True:
            yield media.unpack(socket.recv(0))


class Call:
    def __init__(self, server, call_id, http=None):
        self.server, self.id, self.path = server, call_id, f"/api/calls/{call_id}"
        self.http = http or server.http

    def by(self, name):
        return Call(self.server, self.id, self.server.log_in(name))

    def export(self):
        packed = self.http.get(f"{self.path}/export").raise_for_status().content
        return zipfile.ZipFile(io.BytesIO(packed))

    def get(self, part=""):
        response = self.http.get(f"{self.path}/{part}".rstrip("/"))
        return response.raise_for_status().json()

    def post(self, part, **body):
        return self.http.post(f"{self.path}/{part}", content=json.dumps(body), headers=JSON)

    def put(self, part, **body):
        return self.http.put(f"{self.path}/{part}", json=body)

    def vital(self, sign, condition=lambda vital: vital["value"], timeout_s=2 * PATIENCE_S):
        def found():
            return [v for v in self.get("vitals") if v["sign"] == sign and condition(v)]

        return self.server.when(found, timeout_s)[-1]

    def answer(self):
        self.post("answer").raise_for_status()
        return self

    def control(self, control, value=None):
        return self.post("controls", control=control, value=value).raise_for_status().json()

    def apply(self, control, value=None):
        outcome = self.control(control, value)
        assert outcome["status"] == "applied", outcome
        return outcome["value"]

    def when(self, condition):
        return self.server.when(lambda: condition(call := self.get()) and call)

    def ended(self):
        return self.when(lambda call: call["state"] == "ended")

    def event(self, pattern):
        def found():
            return [event for event in self.get("events") if re.search(pattern, event["text"])]

        return self.server.when(found)[-1]

    def jpeg(self, name):
        self.server.when(lambda: any(image["name"] == name for image in self.get("images")))
        return self.http.get(f"{self.path}/images/{name}").raise_for_status().content

    def frame(self):
        response = self.http.get(f"{self.path}/frame.jpg")
        if response.status_code == 404:
            return None
        return np.asarray(Image.open(io.BytesIO(response.raise_for_status().content)), float)

    def hears(self, pitch_hz):
        """Wait until a console's media socket carries this tone, at any level."""
        with self.server.socket(f"{self.path}/media") as socket:
            heard = bytearray()

            def listen():
                if not isinstance(frame := media.unpack(socket.recv(PATIENCE_S)), media.Audio):
                    return False
                heard.extend(frame.pcm)
                return has_pitch(heard, pitch_hz, frame.rate_hz)

            until(listen, pause=lambda: None)

    def says(self, pitch_hz, until_heard):
        """Speak a tone in real time, as a console does, until the other end has it."""
        voice = SimulatedVoice(pitch_hz)
        with self.server.socket(f"{self.path}/media") as socket:

            def speak():
                """The caller's packets set the pace, however long `until_heard` has taken."""
                frames = [media.unpack(socket.recv(PATIENCE_S)), *waiting_frames(socket)]
                for frame in frames:
                    if isinstance(frame, media.Audio):
                        socket.send(media.pack(media.Audio(16000, voice.read())))

            until(until_heard, pause=speak)

    def call_back(self):
        return Call(self.server, self.post("callback").raise_for_status().json()["id"])

    def active(self):
        self.when(lambda call: call["state"] == "active")
        return self

    def ladder(self):
        return [rung["summary"] for rung in self.get("sip")]

    def sees(self, condition=lambda frame: True):
        return until(lambda: (f := self.frame()) is not None and condition(f) and [f])[0]


JSON = {"Content-Type": "application/json"}


class Agent(Process):
    def __init__(self, port, stack, *flags, uri="urn:service:sos", password=PASSWORD, **how):
        nothing = ("--camera=none", "--microphone=none", "--speaker=none")
        route = (uri, f"--server=127.0.0.1:{port}", f"--stack={stack}")
        login = {"FIRSTMINUTE_PASSWORD": password}
        super().__init__("call", *route, *nothing, *flags, env=login, **how)
