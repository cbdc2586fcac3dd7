"""schemathesis on a server of its own, during a call: `python -m fuzz.api [EXAMPLES]`."""

import contextlib
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from tests.support.peer import Peer
from tests.support.processes import Server

CHECKS = "not_a_server_error,response_schema_conformance,ignored_auth"
#: They would end the login or the call that the rest are tried with.
LEFT_OUT = "/(logout|hangup)$"


def refuse_commands(peer):
    with contextlib.suppress(OSError):  # Until its socket is closed.
        while True:
            peer.respond(peer.receive(lambda m: isinstance(m.kind, str), timeout_s=3600), 415)


def main(examples=100):
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder), config="command_timeout_s = 0.2") as server,
        Peer(server.sip_port) as peer,
    ):
        call = peer.connect(server)
        peer.hello()
        peer.talk(500)
        threading.Thread(target=refuse_commands, args=[peer], daemon=True).start()
        Path(folder, "schemathesis.toml").write_text(f'[parameters]\n"path.call_id" = "{call.id}"')
        login = server.log_in("sam").headers["Authorization"]
        flags = [f"--checks={CHECKS}", f"--exclude-path-regex={LEFT_OUT}", "--seed=1"]
        flags += [f"--header=Authorization: {login}", f"--max-examples={examples}"]
        flags += ["--phases=coverage,fuzzing", f"{server.url}/openapi.json"]
        program = Path(sys.executable).with_name("schemathesis")
        sys.exit(subprocess.run([program, "run", *flags], cwd=folder).returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
