"""A self-signed certificate for field tests: browsers give the camera only to a secure page."""

import contextlib
import ipaddress
import os
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from aioice.ice import get_host_addresses
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from sip_control.config import Config, SetupError

LIFETIME, RENEW_WITHIN = timedelta(days=365), timedelta(days=30)


def own_addresses() -> list[str]:
    """This machine's, without loopback; IPv4 first."""
    return sorted(get_host_addresses(use_ipv4=True, use_ipv6=True), key=lambda host: ":" in host)


def self_signed(config: Config, data: Path) -> tuple[Path, Path]:
    """The certificate and its key. They are kept, so that a phone has to accept them only once."""
    hosts = [config.host, config.advertised_host, config.tls.name, "localhost", "127.0.0.1", "::1"]
    if config.host in ("0.0.0.0", "::"):
        hosts[:1] = own_addresses()
    names = [_name(host) for host in dict.fromkeys(hosts) if host]
    certificate, key = data / "self-signed.crt", data / "self-signed.key"
    with contextlib.suppress(OSError, ValueError, x509.ExtensionNotFound):
        kept = x509.load_pem_x509_certificate(certificate.read_bytes())
        covered = kept.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        lasts = kept.not_valid_after_utc - datetime.now(UTC) > RENEW_WITHIN
        if lasts and key.exists() and set(names) <= set(covered):
            return certificate, key
    public, private = _make(names)
    try:
        with open(key, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(private)
        certificate.write_bytes(public)
    except OSError as error:
        raise SetupError(f"cannot save a certificate in {data}: {error.strerror}") from error
    return certificate, key


def _name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _make(names: Iterable[x509.GeneralName]) -> tuple[bytes, bytes]:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string("CN=firstminute field test")
    validity = (now - timedelta(days=1), now + LIFETIME)
    certificate = (
        x509.CertificateBuilder(
            subject, subject, key.public_key(), x509.random_serial_number(), *validity
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    return certificate.public_bytes(pem), private
