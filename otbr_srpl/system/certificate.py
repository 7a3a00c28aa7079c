"""The self-signed certificate behind DNS over TLS and replication.

TLS is opportunistic in both (RFC 9665 7): nobody checks the name or the dates. So the certificate names
no host and covers any time that a board without a clock may believe in.
"""

import datetime
import logging
import ssl
import weakref
from pathlib import Path

from otbr_srpl.system.files import write_private

CERTIFICATE_FILE = "tls.pem"

_log = logging.getLogger(__name__)
_contexts: weakref.WeakKeyDictionary[ssl.SSLContext, Path] = weakref.WeakKeyDictionary()  # With their files.


def server_context(state_dir: Path) -> ssl.SSLContext:
    """A server context with the certificate in `state_dir`, which is made if there is no usable one."""
    path = state_dir / CERTIFICATE_FILE
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    _contexts[context] = path
    if path.exists():
        try:
            context.load_cert_chain(path, password="")
        except ssl.SSLError:
            aside = path.replace(path.with_name(CERTIFICATE_FILE + ".damaged"))
            _log.warning("%s held no usable key and certificate, and is now %s", path, aside.name)
        else:
            return context
    write_private(path, _key_and_certificate())
    context.load_cert_chain(path)
    return context


def renew(state_dir: Path) -> None:
    """Make a new key and certificate, which the running contexts show from now on. Raises `OSError`."""
    path = state_dir / CERTIFICATE_FILE
    write_private(path, _key_and_certificate())
    for context, its_path in _contexts.items():
        if its_path == path:
            context.load_cert_chain(path)


def _key_and_certificate() -> bytes:
    from cryptography import x509  # Needed once in an installation's life, and megabytes in size.
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "otbr-srpl")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.datetime(1970, 1, 1))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))  # "No expiry" in RFC 5280 4.1.2.5.
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret + certificate.public_bytes(pem)
