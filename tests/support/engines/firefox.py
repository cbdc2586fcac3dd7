"""Firefox, by Marionette: WebDriver's commands as JSON, each behind its length and a colon."""

import json
import socket

from tests.support import START_S, program
from tests.support.browser import PLACE
from tests.support.engines.window import Window
from tests.support.processes import free_port

_COMMANDS = {
    "session": "NewSession",
    "navigate": "Navigate",
    "run": "ExecuteScript",
    "find": "FindElement",
    "click": "ElementClick",
}
_FIX = {"location": {"lat": PLACE["latitude"], "lng": PLACE["longitude"]}, "accuracy": 12}
_PREFERENCES = {
    "media.navigator.streams.fake": True,
    "geo.provider.network.url": f"data:application/json,{json.dumps(_FIX)}",
    "geo.provider.use_geoclue": False,
    "network.manage-offline-status": False,
}
_ALLOWED = {
    "media.navigator.permission.disabled": True,
    "geo.prompt.testing": True,
    "geo.prompt.testing.allow": True,
}
_ASKED = {"media.navigator.permission.fake": True}


class Firefox(Window):
    def __init__(self, network, folder, url, asks=False):
        """If it `asks`, it shows its own permission prompts, and nobody answers them."""
        super().__init__(network, folder, url)
        self._preferences = _PREFERENCES | (_ASKED if asks else _ALLOWED)

    def _start(self):
        port, profile = free_port(), self.folder / "profile"
        preferences = self._preferences | {"marionette.port": port}
        profile.mkdir()
        (profile / "user.js").write_text(
            "".join(f"user_pref({json.dumps(pair)[1:-1]});\n" for pair in preferences.items())
        )
        self._launch(program("firefox-esr"), "--headless", "--marionette", "--profile", profile)
        self._await_listener(port)
        connection = self.enter_context(socket.create_connection(("127.0.0.1", port), START_S))
        self._stream = self.enter_context(connection.makefile("rwb"))
        self._read()  # Its greeting.
        self._command("session", acceptInsecureCerts=True)

    def _send(self, name, fields):
        body = json.dumps([0, 1, f"WebDriver:{_COMMANDS[name]}", fields]).encode()
        self._stream.write(b"%d:%s" % (len(body), body))
        self._stream.flush()
        _, _, error, result = self._read()
        assert error is None, error
        return result.get("value")

    def _read(self):
        length = b""
        while (byte := self._stream.read(1)) != b":":
            assert byte, "Firefox has gone"
            length += byte
        return json.loads(self._stream.read(int(length)))
