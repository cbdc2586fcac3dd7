import hashlib
import re

import pytest

from tests.support import until
from tests.support.peer import Peer
from tests.support.processes import PASSWORD


def md5(text):
    return hashlib.md5(text.encode()).hexdigest()


def register(peer, user="alice", password=PASSWORD, account="alice", **headers):
    headers |= {"To": f"<sip:{account}@127.0.0.1>"}
    challenge = peer.ask("REGISTER", **headers)
    assert challenge.kind == 401
    realm, nonce = re.search('realm="(.*?)".*nonce="(.*?)"', challenge["WWW-Authenticate"]).groups()
    secret, request = md5(f"{user}:{realm}:{password}"), md5(f"REGISTER:{peer.uri}")
    peer.proof = (
        f'Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{peer.uri}", qop=auth, '
        f'nc=00000001, cnonce="c", response="{md5(f"{secret}:{nonce}:00000001:c:auth:{request}")}"'
    )
    return peer.ask("REGISTER", Authorization=peer.proof, **headers)


def is_shown_as_registered(server, peer):
    peer.invite()
    call = server.ringing(sip_call_id=peer.call_id)
    return call.post("hangup").json()["caller"]["registered"]


@pytest.fixture
def alice(server):
    with Peer(server.sip_port, user="alice") as alice:
        yield alice


def test_only_the_phone_that_registered_is_shown_as_the_account(server, alice):
    ok = register(alice, Expires=99999)
    assert f"<sip:caller@127.0.0.1:{alice.port}>;expires=3600" in ok.all("Contact")
    assert is_shown_as_registered(server, alice)
    with Peer(server.sip_port, user="alice") as pretender:
        replay = pretender.ask("REGISTER", Authorization=alice.proof, To="<sip:alice@127.0.0.1>")
        assert "stale=true" in replay["WWW-Authenticate"]
        assert not is_shown_as_registered(server, pretender)
    assert register(alice, Contact="*", Expires=0).all("Contact") == []
    assert not is_shown_as_registered(server, alice)


def test_a_registration_expires(server, alice):
    assert register(alice, Expires=1).kind == 200
    until(lambda: str(alice.port) not in "".join(register(alice, Contact=None).all("Contact")))
    assert not is_shown_as_registered(server, alice)


@pytest.mark.parametrize(
    "wrong", [{"password": "guess"}, {"user": "eve", "account": "eve"}, {"account": "bob"}]
)
def test_wrong_credentials_are_refused_but_the_call_is_not(server, alice, wrong):
    assert register(alice, **wrong).kind == 403
    assert is_shown_as_registered(server, alice) is False
