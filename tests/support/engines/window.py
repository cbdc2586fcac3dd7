"""The caller page in a browser that takes W3C WebDriver's commands."""

import contextlib
import os
import signal
import socket
import subprocess
from abc import ABC, abstractmethod

from tests.support import START_S, until

_WATCH_FOR_FAULTS = """
window.faults = [];
addEventListener("error", ({ message }) => faults.push(message));
addEventListener("unhandledrejection", ({ reason }) => faults.push(`${reason}`));
addEventListener("securitypolicyviolation", (event) => faults.push(event.violatedDirective));
"""


class Window(contextlib.ExitStack, ABC):
    """It fails on leaving if a script went wrong, or the page broke its security policy."""

    def __init__(self, network, folder, url):
        super().__init__()
        self._network, self.folder, self._url = network, folder, url

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            with self._network.at_phone():
                self._start()
            self._command("navigate", url=self._url)
            self.run(_WATCH_FOR_FAULTS)
            undo.pop_all()
        self.push(self._check)
        return self

    def run(self, script):
        """The body of a function. If it returns a promise, that is waited for."""
        return self._command("run", script=script, args=[])

    def tap(self, name):
        button = self._command("find", using="xpath", value=f"//button[text()='{name}']")
        self._command("click", id=next(iter(button.values())))
        return self

    def text(self):
        return self.run("return document.body.innerText")

    def shows(self, text):
        with contextlib.suppress(AssertionError):
            until(lambda: text in self.text())
            return
        assert text in self.text()

    @abstractmethod
    def _start(self): ...

    @abstractmethod
    def _send(self, name, fields): ...

    def _command(self, name, **fields):
        with self._network.at_phone():
            return self._send(name, fields)

    def _launch(self, *command, env=None, **how):
        """In a process group of its own, so that its children end with it."""
        home = {"HOME": str(self.folder), "XDG_RUNTIME_DIR": str(self.folder)}
        log = self.enter_context((self.folder / "browser.log").open("a"))
        how = {"stdout": log, "stderr": log, "start_new_session": True} | how
        process = subprocess.Popen([*map(str, command)], env=os.environ | home | (env or {}), **how)
        self.enter_context(process)
        self.callback(os.killpg, process.pid, signal.SIGKILL)
        return process

    def _await_listener(self, port):
        def is_listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        until(is_listening, START_S)

    def _check(self, failure, *_):
        assert failure or self.run("return window.faults") == []
