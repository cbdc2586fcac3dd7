"""A relay running alone, with a login for one call."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ftp_relay import credentials
from tests.support.processes import Process

SECRET = "a secret for tests only"
ENV = {"FIRSTMINUTE_RELAY_SECRET": SECRET}


def new_login(**options):
    box = credentials.new_box(**options)
    return box, credentials.password_for(box, SECRET)


class Relay(Process):
    def __init__(self, folder, *flags, config=""):
        (folder / "relay.toml").write_text(config)
        settings = ("--data", folder, "--config", folder / "relay.toml", "--ftp-port=0")
        super().__init__("relay", *settings, *flags, env=ENV)
        with self.starting():
            self.expect("^Ready")
            self.port = int(self.expect(r"^Relay .*:(\d+)")[1])
        self.spool = folder / "relay"


def write_certificate(path):
    """A self-signed certificate for 127.0.0.1, with its key in the same file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    day = datetime.timedelta(days=1)
    host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(host, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path
