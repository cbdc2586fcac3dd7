import argparse
import socket

import pytest

from firstminute.cli import _parser
from sip_control.config import Config, SetupError, load
from tests.support import until
from tests.support.inputs.signals import is_tone, played, write_tone
from tests.support.peer import Peer, udp_socket
from tests.support.processes import PASSWORD, Agent, Process, Server, run

ANY_PORTS = ("--sip-port=0", "--http-port=0", "--ftp-port=0")


def refusal(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode in (1, 2)
    assert "Traceback" not in done.stderr
    return done.stderr


def test_every_command_and_argument_has_help():
    parsers = [_parser()]
    for parser in parsers:  # The list grows as sub-commands are found.
        assert parser.description, parser.prog
        assert parser.format_help()  # A stray % in any text would raise here.
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                summarised = {each.dest for each in action._choices_actions if each.help}
                assert summarised == set(action.choices), parser.prog
                parsers.extend(action.choices.values())
            else:
                assert action.help, f"{parser.prog}: {action.dest}"
    assert "firstminute signal unpack" in [parser.prog for parser in parsers]


def test_a_login_is_added_once_and_works_on_a_running_server(server):
    add = ("user", "add", "cy", "--role=supervisor", "--password-stdin", "--data", server.data)
    assert "a password is" in refusal(*add, stdin="\n")
    assert run(*add, stdin=f"\ufeff{PASSWORD}\r\n").returncode == 0
    assert server.log_in("cy").get("/api/calls").is_success
    assert "already a login named cy" in refusal(*add, stdin="other")
    account = ("account", "add", "dee", "--data", server.data)
    assert "use --password-stdin" in refusal(*account)
    assert run(*account, "--password-stdin", stdin="x").stdout == "Added SIP account dee\n"


def test_a_port_or_folder_in_use_is_named(tmp_path):
    serve = ("serve", "--data", tmp_path / "data", *ANY_PORTS)
    with udp_socket() as udp, socket.create_server(("127.0.0.1", 0)) as tcp:
        for flag, kind, taken in (
            ("--sip-port", "UDP", udp),
            ("--http-port", "TCP", tcp),
            ("--ftp-port", "TCP", tcp),
        ):
            port = taken.getsockname()[1]
            expected = f"firstminute: {kind} port {port} is in use; pick another with {flag}\n"
            assert refusal(*serve, flag, port) == expected
    (tmp_path / "second").mkdir()
    with Server(tmp_path / "second") as server:
        assert "another server is using" in refusal("serve", "--data", server.data, *ANY_PORTS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("call", "urn:service:sos"), "add --server"),
        (("call", "911", "--server=127.0.0.1:x"), "not HOST:PORT"),
        (("relay",), "needs a secret"),
        (("console", "--server=ftp://x"), "takes a URL"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    assert cause in refusal(*arguments)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sip_prot = 1", "sip_prot: no such setting"),
        ("sip_port = 70000", "sip_port"),
        ("rtp_ports = [9, 3]", "first and the last"),
        ("host = ", "not valid TOML"),
        ('[relay]\nhost = "x"', "needs a secret"),
    ],
)
def test_a_bad_config_names_its_cause(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(SetupError, match=cause):
        load(tmp_path / "c.toml", {})


def test_flags_override_the_file_and_the_default_is_loopback(tmp_path):
    (tmp_path / "c.toml").write_text("\ufeffsip_port = 1\r\nhttp_port = 2\r\n")
    config = load(tmp_path / "c.toml", {"sip_port": 3, "http_port": None})
    assert config == Config(host="127.0.0.1", sip_port=3, http_port=2)


@pytest.mark.parametrize(("text", "cause"), [("91,0,5", "--location: lat"), ("here", "LAT,LON")])
def test_a_bad_location_is_named_and_the_call_goes_ahead(text, cause):
    with Peer() as far, Agent(far.port, "builtin", f"--location={text}") as agent:
        assert far.accept()["Content-Type"] == "application/sdp"
        agent.expect(f"{cause}.*calling without it")
        far.ask("BYE")


def test_the_console_command_logs_in_plays_the_caller_and_quits(server, tmp_path):
    heard, voice = tmp_path / "heard.wav", write_tone(tmp_path / "voice.wav", 440)
    flags = ("--server", server.url, "--user=ann", "--microphone=none", "--speaker", heard)
    env = {"QT_QPA_PLATFORM": "offscreen", "FIRSTMINUTE_PASSWORD": PASSWORD}
    with Agent(server.sip_port, "builtin", "--microphone", voice):
        call = server.ringing().answer()
        with Process("console", *flags, env=env) as console:
            until(lambda: is_tone(played(heard), 440))
        assert (console.wait(), call.get()["state"]) == (0, "active")
