"""Other people's programs against ours."""

import subprocess

import pytest

from control_protocol import media
from tests.support import program
from tests.support.processes import PASSWORD, Process, Server, free_port
from tests.support.relay import Relay, new_login, write_certificate
from tests.support.signals import is_tone, jpeg, write_tone


@pytest.mark.parametrize("transport", ["u1", "t1"])
def test_sipps_stock_uac_completes_calls_to_911(tmp_path, transport):
    with Server(tmp_path, "--auto-answer") as server:
        where = ["-i", "127.0.0.1", "-p", str(free_port()), "-ci", "127.0.0.1", "-t", transport]
        load = [
            "-m",
            "50",
            "-r",
            "50",
            "-d",
            "100",
            "-timeout",
            "30s",
            "-timeout_error",
            "-nostdin",
        ]
        uac = [program("sipp"), "-sn", "uac", "-s", "911", f"127.0.0.1:{server.sip_port}"]
        sipp = subprocess.run([*uac, *where, *load], cwd=tmp_path, capture_output=True, text=True)
        assert sipp.returncode == 0, sipp.stdout + sipp.stderr
        assert [call["end_reason"] for call in server.calls()] == ["the caller hung up"] * 50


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
                [program("lftp"), "-c", script], cwd=tmp_path, timeout=20
            ).returncode

        assert lftp(f"put {name}") == 0
        assert all(lftp(f"{verb} {name}") != 0 for verb in ("put", "cat", "rm", "ls"))
    assert (relay.spool / box / name).read_bytes() == jpeg()


def test_baresip_registers_talks_and_shows_its_controls_as_unsupported(server, tmp_path):
    domain = f"127.0.0.1:{server.sip_port}"
    voice = write_tone(tmp_path / "voice.wav", 440, 8000, seconds=30)
    (tmp_path / "accounts").write_text(f"<sip:alice@{domain}>;auth_pass={PASSWORD}\n")
    (tmp_path / "config").write_text(
        f"sip_listen 127.0.0.1:{free_port()}\nnet_interface 127.0.0.1\n"
        "module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aufile.so\n"
        "module aubridge.so\nmodule_tmp account.so\nmodule_app menu.so\n"
        f"audio_source aufile,{voice}\naudio_player aubridge,nil\naudio_alert aubridge,nil\n"
    )
    dial = ("-f", tmp_path, "-e", f"/dial sip:911@{domain}")
    with Process(*dial, command=["stdbuf", "-oL", program("baresip")]) as baresip:
        call = server.ringing().answer()
        baresip.expect("200 OK .*binding")
        with server.socket(f"{call.path}/media") as socket:
            heard = b"".join(media.unpack(socket.recv(10)).pcm for _ in range(25))
        assert is_tone(heard, 440, rate_hz=8000)
        outcome = call.control("zoom", 2)
        assert (outcome["status"], "415" in outcome["reason"]) == ("unsupported", True)
        assert call.get()["state"] == "active"
        call.post("hangup")
        baresip.expect("terminated|session closed")
