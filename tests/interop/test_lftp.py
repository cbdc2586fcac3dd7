"""A real FTP client against the relay."""

import subprocess

import pytest

from tests.support import START_S, program
from tests.support.inputs.signals import jpeg
from tests.support.relay import Relay, new_login, write_certificate


@pytest.mark.parametrize("scheme", ["ftp", "ftps"])
def test_lftp_uploads_and_can_do_nothing_else(tmp_path, scheme):
    certificate, name, (box, password) = (
        write_certificate(tmp_path / "c.pem"),
        "e" * 32 + ".jpg",
        new_login(),
    )
    (tmp_path / name).write_bytes(jpeg())
    with Relay(tmp_path, *["--certificate", certificate] * (scheme == "ftps")) as relay:

        def lftp(command):
            script = (
                f"set ssl:ca-file {certificate}; set net:max-retries 1; "
                f"open -u {box},{password} {scheme}://127.0.0.1:{relay.port}; {command}"
            )
            return subprocess.run(
                [program("lftp"), "-c", script], cwd=tmp_path, timeout=START_S
            ).returncode

        assert lftp(f"put {name}") == 0
        assert all(lftp(f"{verb} {name}") != 0 for verb in ("put", "cat", "rm", "ls"))
    assert (relay.spool / box / name).read_bytes() == jpeg()
