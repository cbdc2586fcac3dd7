import asyncio
import ftplib
import io
import secrets
import socket
import ssl

import pytest

from ftp_relay import server
from ftp_relay.client import Address, RelayDown, RemoteCollector, upload
from ftp_relay.spool import Limits, Refused, Spool
from tests.support import PATIENCE_S
from tests.support.inputs.signals import jpeg
from tests.support.processes import free_port
from tests.support.relay import SECRET, Relay, new_login, write_certificate

JPEG = jpeg()


@pytest.fixture(scope="module")
def relay(tmp_path_factory):
    config = "[relay]\nmax_bytes = 100000\nmax_pictures = 2"
    with Relay(tmp_path_factory.mktemp("relay"), config=config) as relay:
        relay.address = Address("127.0.0.1", relay.port)
        relay.collector = RemoteCollector(relay.address, SECRET, 100000)
        yield relay


@pytest.fixture
def ftp(relay):
    with log_in(relay, *(login := new_login())) as ftp:
        ftp.box, ftp.password = login
        yield ftp


def log_in(relay, user, password):
    ftp = ftplib.FTP(timeout=PATIENCE_S)
    ftp.connect("127.0.0.1", relay.port)
    ftp.login(user, password)
    return ftp


def store(ftp, data=JPEG, name=None):
    name = name or f"{secrets.token_hex(16)}.jpg"
    ftp.storbinary(f"STOR {name}", io.BytesIO(data))
    return name


async def test_a_picture_is_collected_whole_then_gone(relay, ftp):
    name = store(ftp)
    assert await relay.collector.fetch(ftp.box, name) == JPEG
    await relay.collector.remove(ftp.box, name)
    with pytest.raises(Refused, match="no such picture"):
        await relay.collector.fetch(ftp.box, name)


async def test_a_caller_cannot_list_read_or_change_anything(relay, ftp):
    name = store(ftp)
    own = f"{ftp.box}/{name}"
    for command in ("LIST", "NLST", "MLSD", "CWD ..", "MKD x", f"RMD {ftp.box}", "REST 5"):
        with pytest.raises(ftplib.error_perm):
            ftp.sendcmd(command)
    for verb in ("RETR", "DELE", "APPE", "RNFR", "MLST", "SIZE"):
        for path in (name, own):
            with pytest.raises(ftplib.error_perm):
                ftp.sendcmd(f"{verb} {path}")
    with pytest.raises(ftplib.error_perm, match="already stored"):
        store(ftp, jpeg(seed=1), name)
    assert await relay.collector.fetch(ftp.box, name) == JPEG


@pytest.mark.parametrize("name", ["a.jpg", "a" * 32 + ".png", f"../{'a' * 32}.jpg"])
def test_only_a_long_plain_jpg_name_is_taken(ftp, name):
    with pytest.raises(ftplib.error_perm, match="553 a name is"):
        store(ftp, name=name)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GIF89a", "not a JPEG"),
        (b"", "not a JPEG"),
        (JPEG[: len(JPEG) // 2], "cut short"),
        (JPEG[:-2], "cut short"),
        (JPEG[:3] + bytes(500) + JPEG[-2:], "damaged"),
        (JPEG + bytes(2_000_000), "100000 bytes at most"),
    ],
    ids=["gif", "empty", "half", "no end", "noise", "large"],
)
async def test_a_bad_upload_is_refused_by_name_and_leaves_nothing(relay, data, cause):
    login = new_login()
    with pytest.raises(Refused, match=cause):
        await upload(relay.address, *login, "b" * 32 + ".jpg", data)
    assert not list(relay.spool.glob(f"{login[0]}/*"))


async def test_an_upload_under_way_is_not_served(relay, ftp):
    name = "c" * 32 + ".jpg"
    with ftp.transfercmd(f"STOR {name}") as data:
        data.sendall(JPEG[:5000])
        with pytest.raises(Refused, match="no such picture"):
            await relay.collector.fetch(ftp.box, name)
        data.sendall(JPEG[5000:])
    ftp.voidresp()
    assert await relay.collector.fetch(ftp.box, name) == JPEG


def test_another_host_cannot_take_the_data_connection(ftp):
    with socket.create_connection(ftp.makepasv(), PATIENCE_S, ("127.0.0.2", 0)) as thief:
        assert thief.recv(1) == b""
    assert store(ftp)


async def test_collected_pictures_still_count(relay, ftp):
    for _ in range(2):
        await relay.collector.remove(ftp.box, store(ftp))
    with pytest.raises(ftplib.error_perm, match="2 pictures at most"):
        store(ftp)


async def test_a_login_ends_with_its_call(relay, ftp):
    await relay.collector.close(ftp.box)
    with pytest.raises(ftplib.error_perm, match="call has ended"):
        store(ftp)
    wrong = [(ftp.box, ftp.password), new_login(lifetime_s=-1), (new_login()[0], ftp.password)]
    for login in [*wrong, ("collector", ftp.password), ("anonymous", "")]:
        with pytest.raises(ftplib.error_perm, match="530"):
            log_in(relay, *login)


async def test_implicit_tls(tmp_path):
    certificate, login, name = write_certificate(tmp_path / "c.pem"), new_login(), "d" * 32 + ".jpg"
    with Relay(tmp_path, "--certificate", certificate) as relay:
        trusting = Address("127.0.0.1", relay.port, ssl.create_default_context(cafile=certificate))
        for _ in range(2):  # Repeating an upload is harmless.
            await upload(trusting, *login, name, JPEG)
        assert await RemoteCollector(trusting, SECRET, 10**6).fetch(login[0], name) == JPEG
        with pytest.raises(RelayDown, match="cannot reach"):
            await upload(
                Address("127.0.0.1", relay.port, ssl.create_default_context()), *login, name, JPEG
            )


def test_passive_range_and_advertised_address(tmp_path):
    first = free_port()
    flags = (f"--passive-ports={first}-{first + 3}", "--advertised-host=127.0.0.9")
    with Relay(tmp_path, *flags) as relay, log_in(relay, *new_login()) as ftp:
        host, port = ftplib.parse227(ftp.sendcmd("PASV"))
    assert host == "127.0.0.9"
    assert first <= port <= first + 3


@pytest.mark.parametrize("turns", range(12))
async def test_closing_in_the_middle_of_a_reply_leaves_nothing_running(tmp_path, turns):
    before, relay = asyncio.all_tasks(), server.Relay(Spool(tmp_path, Limits(100000, 2)), SECRET)
    await relay.start("127.0.0.1", 0)
    reader, writer = await asyncio.open_connection("127.0.0.1", relay.server_port)
    await reader.readline()
    writer.write(b"SYST\r\n")
    for _ in range(turns):  # Of the event loop: one of these counts falls inside the reply.
        await asyncio.sleep(0)
    await relay.close()
    writer.close()
    assert asyncio.all_tasks() == before


async def test_a_slow_upload_is_not_taken_for_an_idle_session(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "IDLE_TIMEOUT_S", 1)
    relay = server.Relay(spool := Spool(tmp_path, Limits(100000, 2)), SECRET)
    await relay.start("127.0.0.1", 0)
    (box, password), name = new_login(), f"{secrets.token_hex(16)}.jpg"

    async def slowly():
        yield JPEG[:100]
        idle, other_end = await asyncio.open_connection("127.0.0.1", relay.server_port)
        await idle.read()  # Until it is put out, by when the older session would have been too.
        other_end.close()
        yield JPEG[100:]

    await upload(Address("127.0.0.1", relay.server_port), box, password, name, slowly())
    await relay.close()
    assert spool.get(box, name) == JPEG
