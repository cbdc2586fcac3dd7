import ssl

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support import PATIENCE_S, until
from tests.support.peer import Peer
from tests.support.processes import PASSWORD, Agent, Server, run
from tests.support.relay import write_certificate


def log_in(server, name, password=PASSWORD, address="127.0.0.1", **headers):
    transport = httpx.HTTPTransport(local_address=address)
    how = {"transport": transport, "headers": headers, "timeout": PATIENCE_S}
    with httpx.Client(base_url=server.url, **how) as http:
        return http.post("/api/login", json={"name": name, "password": password})


def closes(socket):
    with pytest.raises(ConnectionClosed, match="the login has ended"):
        until(lambda: not socket.recv(PATIENCE_S), pause=lambda: None)


def test_guessing_is_slowed_without_locking_anyone_else_out(server):
    tries = [
        log_in(server, "bob", f"guess {n}", "127.0.0.7", **{"X-Forwarded-For": f"10.0.0.{n}"})
        for n in range(7)
    ]
    assert [attempt.status_code for attempt in tries] == [401] * 5 + [429] * 2
    refused = log_in(server, "bob", address="127.0.0.7")
    assert (refused.status_code, 0 < int(refused.headers["Retry-After"]) <= 12) == (429, True)
    assert log_in(server, "ann", address="127.0.0.7").is_success
    assert all(log_in(server, "bob").is_success for _ in range(8))
    logged = server.log_in("sam").get("/api/audit").json()
    refusals = [line for line in logged if line["action"] == "refused login"]
    assert {line["detail"] for line in refusals if line["address"] == "127.0.0.7"} == {
        "wrong name or password",
        "too many wrong passwords",
    }


def test_logging_out_ends_that_token_and_its_sockets(server):
    bob, elsewhere = server.log_in("bob"), server.log_in("bob")
    with server.socket("/api/events", bob) as feed:
        assert bob.post("/api/logout").status_code == 204
        closes(feed)
    assert [http.get("/api/calls").status_code for http in (bob, elsewhere)] == [401, 200]


def test_an_expired_login_is_refused_but_its_call_is_still_heard(tmp_path):
    with Server(tmp_path, config="login_lifetime_s = 4") as server, Peer(server.sip_port) as peer:
        call, login = peer.connect(server), server.log_in("ann")
        with (
            server.socket("/api/events", login) as feed,
            server.socket(f"{call.path}/media", login) as sound,
        ):
            closes(feed)
            assert login.get("/api/calls").status_code == 401
            peer.talk(500)
            assert sound.recv(PATIENCE_S)


@pytest.mark.timeout(300)  # It starts several programs in turn.
def test_the_command_line_revokes_a_login_of_a_running_server_and_a_new_password_restores_it(
    tmp_path,
):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        with server.socket(f"{call.path}/media") as sound:
            assert run("user", "revoke", "ann", "--data", server.data).returncode == 0
            closes(sound)
        assert server.http.get("/api/calls").status_code == 401
        assert "revoked" in log_in(server, "ann").text
        run("user", "password", "ann", "--data", server.data, "--password-stdin", stdin="new\n")
        assert [log_in(server, "ann", word).status_code for word in (PASSWORD, "new")] == [401, 200]
        assert "no login named zed" in run("user", "revoke", "zed", "--data", server.data).stderr


def test_what_is_for_supervisors_is_refused_to_others(server, peer):
    call, bob = peer.connect(server), server.log_in("bob")
    for method, path in (
        ("GET", "/api/statistics"),
        ("GET", "/api/audit"),
        ("POST", "/api/users/ann/revoke"),
        ("PUT", f"{call.path}/legal-hold"),
        ("DELETE", f"{call.path}/legal-hold"),
    ):
        assert bob.request(method, path).status_code == 403
    with pytest.raises(InvalidStatus), server.socket(f"{call.path}/media?listen_in=true", bob):
        pass


def test_https_carries_the_api_and_the_agents_video(tmp_path, chart_file, stack):
    certificate = write_certificate(tmp_path / "centre.pem")
    trust = ssl.create_default_context(cafile=certificate)
    flags = ("--https", "--certificate", certificate, "--tls-port=0")
    with (
        Server(tmp_path, *flags, trust=trust) as server,
        Agent(server.sip_port, stack, "--camera", chart_file, "--ca-file", certificate),
    ):
        assert server.url.startswith("https://")
        assert server.ringing().answer().sees().shape == (480, 640, 3)
        with pytest.raises(httpx.TransportError):
            httpx.get(f"http://127.0.0.1:{server.http_port}/healthz", trust_env=False)
