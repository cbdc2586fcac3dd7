from aiosipua import SipDigestAuth, build_credentials, parse_auth

from sip_stack.signalling.digest import NONCE_LIFETIME_S, Authenticator, Verdict, ha1

SECRET = ha1("alice", "realm", "pw")


def prove(authenticator, password="pw"):
    challenge = parse_auth(authenticator.challenge()[1])
    return build_credentials(
        SipDigestAuth("alice", password), challenge, "REGISTER", "sip:x"
    ).params


def test_a_proof_works_once():
    authenticator = Authenticator("realm")
    proof = prove(authenticator)
    verdicts = [authenticator.verify("REGISTER", proof, SECRET) for _ in range(2)]
    assert verdicts == [Verdict.ACCEPTED, Verdict.STALE]
    assert authenticator.verify("REGISTER", prove(authenticator, "no"), SECRET) is Verdict.WRONG


def test_an_old_or_foreign_nonce_is_stale():
    now_s = [0]
    authenticator = Authenticator("realm", lambda: now_s[0])
    old, foreign = prove(authenticator), prove(Authenticator("realm", lambda: 0))
    assert authenticator.verify("REGISTER", foreign, SECRET) is Verdict.STALE
    now_s[0] = NONCE_LIFETIME_S
    assert authenticator.verify("REGISTER", old, SECRET) is Verdict.STALE
