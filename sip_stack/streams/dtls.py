"""The DTLS handshake that gives SRTP its keys (RFC 5764), by OpenSSL."""

import asyncio
import contextlib
import functools
import hashlib
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL

from sip_stack.streams.srtp import SUITES, Key, Keys

MTU_BYTES = 1200
HASHES = ("sha-512", "sha-384", "sha-256", "sha-1")  # Strongest first.

_RECORD_HEADER_BYTES = 13


@dataclass(frozen=True)
class Terms:
    """Whether we start the handshake, and the fingerprints of which the peer must match one."""

    active: bool
    hash_name: str
    fingerprints: frozenset[str]


def fingerprint(certificate: x509.Certificate, hash_name: str) -> str:
    encoded = certificate.public_bytes(serialization.Encoding.DER)
    return hashlib.new(hash_name.replace("-", ""), encoded).digest().hex(":").upper()


def our_fingerprint() -> str:
    return f"sha-256 {fingerprint(_identity()[0], 'sha-256')}"


@functools.cache
def _identity() -> tuple[x509.Certificate, SSL.Context]:
    """Self-signed, since a peer checks it against the SDP and nothing else (RFC 5763 §5)."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string(f"CN={secrets.token_hex(8)}")
    validity = (now - timedelta(days=1), now + timedelta(days=3650))
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *validity
    )
    certificate = builder.sign(key, hashes.SHA256())
    context = SSL.Context(SSL.DTLS_METHOD)
    context.set_options(SSL.OP_NO_QUERY_MTU | SSL.OP_NO_TICKET)
    context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, lambda *_: True)
    context.use_certificate(certificate)
    context.use_privatekey(key)
    context.set_tlsext_use_srtp(":".join(s.dtls_name for s in SUITES.values()).encode())
    return certificate, context


class Handshake:
    def __init__(
        self,
        terms: Terms,
        send: Callable[[bytes], None],
        on_keys: Callable[[Keys], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self.terms = terms
        self._send, self._on_keys, self._on_failure = send, on_keys, on_failure
        self._over = False
        self._flight: list[bytes] = []
        self._timer: asyncio.TimerHandle | None = None
        self._tls = SSL.Connection(_identity()[1])
        self._tls.set_ciphertext_mtu(MTU_BYTES)
        if terms.active:
            self._tls.set_connect_state()
        else:
            self._tls.set_accept_state()

    def advance(self, datagram: bytes = b"") -> None:
        """Take a datagram from the peer; with none, start."""
        if datagram:
            self._tls.bio_write(datagram)
        try:
            if self._over:
                self._tls.recv(MTU_BYTES)  # Repeats our last flight, if the peer missed it.
            else:
                self._tls.do_handshake()
                self._over = True
                self._conclude()
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            if not self._over:
                self._over = True
                self._on_failure(f"the DTLS handshake failed: {error}")
        self._flush()

    def hurry(self) -> None:
        """A way to the peer has just been found: do not wait for the timer to try it."""
        for datagram in self._flight if not self._over else ():
            self._send(datagram)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _conclude(self) -> None:
        certificate, terms = self._tls.get_peer_certificate(as_cryptography=True), self.terms
        chosen = self._tls.get_selected_srtp_profile().decode()
        suite = next((suite for suite in SUITES.values() if suite.dtls_name == chosen), None)
        if not certificate or fingerprint(certificate, terms.hash_name) not in terms.fingerprints:
            self._on_failure("the DTLS certificate is not the one that the SDP named")
        elif suite is None:
            self._on_failure("DTLS found no SRTP profile in common")
        else:
            keys, salts = 2 * suite.key_bytes, 2 * suite.salt_bytes
            shared = self._tls.export_keying_material(b"EXTRACTOR-dtls_srtp", keys + salts)
            client = Key(suite, shared[: keys // 2] + shared[keys : keys + salts // 2])
            server = Key(suite, shared[keys // 2 : keys] + shared[keys + salts // 2 :])
            self._on_keys(Keys(client, server) if terms.active else Keys(server, client))

    def _flush(self) -> None:
        with contextlib.suppress(SSL.WantReadError):
            records, self._flight = self._tls.bio_read(65536), [b""]
            while records:
                size = _RECORD_HEADER_BYTES + int.from_bytes(records[11:13])
                if self._flight[-1] and len(self._flight[-1]) + size > MTU_BYTES:
                    self._flight.append(b"")
                self._flight[-1], records = self._flight[-1] + records[:size], records[size:]
            for datagram in self._flight:
                self._send(datagram)
        self.close()
        if not self._over and (wait_s := self._tls.DTLSv1_get_timeout()) is not None:
            self._timer = asyncio.get_running_loop().call_later(wait_s + 0.01, self._repeat)

    def _repeat(self) -> None:
        try:
            self._tls.DTLSv1_handle_timeout()
        except SSL.Error:
            self._over = True
            self._on_failure("the DTLS handshake got no answer")
        self._flush()
