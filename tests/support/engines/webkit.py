"""WebKitGTK's MiniBrowser, by WebDriver over HTTP. Debian builds it without WebRTC."""

import subprocess
from pathlib import Path

import httpx

from tests.support import START_S, program
from tests.support.engines.window import Window
from tests.support.processes import free_port

_COMMANDS = {
    "navigate": "url",
    "run": "execute/sync",
    "find": "element",
    "click": "element/{id}/click",
}
_FLAGS = ["--automation", "--enable-mock-capture-devices=true", "--enable-media-stream=true"]


class WebKit(Window):
    def _start(self):
        port, driver = free_port(), program("WebKitWebDriver")
        # With no socket file, displays in different network namespaces cannot clash.
        xvfb = (program("Xvfb"), "-displayfd", 1, "-nolisten", "unix")
        screen = self._launch(*xvfb, stdout=subprocess.PIPE, text=True)
        display = {"DISPLAY": f":{screen.stdout.readline().strip()}"}
        self._launch(driver, f"--port={port}", env=display)
        self._await_listener(port)
        how = {"base_url": f"http://127.0.0.1:{port}", "timeout": START_S, "trust_env": False}
        self._http = self.enter_context(httpx.Client(**how))
        browser = max(Path("/usr/lib").glob("*/webkit2gtk-4.*/MiniBrowser"))
        options = {"binary": str(browser), "args": _FLAGS}
        wanted = {"webkitgtk:browserOptions": options, "acceptInsecureCerts": True}
        session = self._post("/session", {"capabilities": {"alwaysMatch": wanted}})
        self._session = f"/session/{session['sessionId']}"

    def _send(self, name, fields):
        return self._post(f"{self._session}/{_COMMANDS[name].format(**fields)}", fields)

    def _post(self, path, body):
        response = self._http.post(path, json=body)
        assert response.is_success, response.text
        return response.json()["value"]
