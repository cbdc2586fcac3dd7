"""The demo's server and caller, each a process of its own, started as a user would."""

import contextlib
import os
import re
import secrets
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any, Self

from caller_agent.hardware.simulated import SIMULATED
from firstminute import PASSWORD_VARIABLE
from firstminute.errors import UsageError
from sip_control.store.database import open_database
from sip_control.store.people import People

CALL_TAKER = "demo"
ACCOUNT = "patient"
LOCATION = (33.2075, -97.1526, 25)
#: A slow machine must not be taken for a phone or a console that has gone.
_PATIENT = ("--set=command_timeout_s=60", "--set=console_grace_s=60")


class Cast:
    def __init__(self, folder: Path) -> None:
        self.password = secrets.token_urlsafe()
        #: What the caller's speaker has played, and what the caller's screen has said.
        self.heard_by_caller = folder / "speaker.wav"
        self.caller_screen = folder / "caller.txt"
        self._data = folder / "data"
        self._processes: list[subprocess.Popen[str]] = []

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.__exit__)
            self._start_server()
            on_failure.pop_all()
        return self

    def _start_server(self) -> None:
        engine = open_database(self._data)
        People(engine).add_user(CALL_TAKER, self.password)
        People(engine).add_account(ACCOUNT, self.password)
        engine.dispose()
        ports = ("--sip-port=0", "--http-port=0", "--ftp-port=0")
        flags = (f"--data={self._data}", "--page-calls", *ports, *_PATIENT)
        server = self._start("serve", *flags, stdout=subprocess.PIPE)
        banner = ""
        for line in server.stdout or ():
            if line == "Ready\n":
                print(banner)
                self._sip = re.findall(r"sip:(\S+)", banner)[0]
                self.url = re.findall(r"http://\S+", banner)[0]
                self.page_url = re.findall(r"Page +(\S+)", banner)[0]
                return
            banner += line
        raise UsageError("the demo's server did not start")

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes):
            process.send_signal(signal.SIGINT)
            try:
                process.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def dial(self, camera: str = SIMULATED) -> "subprocess.Popen[str]":
        with self.caller_screen.open("w") as screen:
            return self._start(
                "call",
                "urn:service:sos",
                f"--server={self._sip}",
                f"--user={ACCOUNT}",
                "--name=Simulated patient",
                f"--camera={camera}",
                f"--microphone={SIMULATED}",
                f"--motion={SIMULATED}",
                f"--speaker={self.heard_by_caller}",
                f"--location={','.join(map(str, LOCATION))}",
                stdout=screen,
            )

    def _start(self, *arguments: str, stdout: Any) -> "subprocess.Popen[str]":
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "firstminute", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            env=os.environ | {PASSWORD_VARIABLE: self.password, "FIRSTMINUTE_DATABASE": ""},
            text=True,
        )
        self._processes.append(process)
        return process
