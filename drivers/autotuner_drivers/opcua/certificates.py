"""Certificates: our own, which are made when first needed, and those in the user's files. Every call blocks."""

import socket
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from autotuner.core.errors import DeviceError
from autotuner.core.system.files import sync
from autotuner.core.system.folder import state_dir

Role = Literal["client", "rehearsal"]
_CERTIFICATE, _KEY = "certificate.der", "key.pem"
_KEY_BITS, _KEY_EXPONENT = 2048, 65537  # what every security policy takes
_BACKDATED = timedelta(days=365)  # a PLC whose clock is behind refuses a certificate from its future
_LIFETIME = timedelta(days=3650)
_LONGEST_NAME = 64  # characters in a common name
_LARGEST_FILE = 1 << 16  # bytes
_PEM = b"-----BEGIN"


@dataclass(frozen=True)
class Identity:
    """An application's certificate and key."""

    file: Path
    certificate: x509.Certificate
    key: bytes
    """In DER."""
    uri: str
    """The application's name, which a server compares with the certificate."""


def fingerprint(certificate: x509.Certificate) -> str:
    return f"sha256:{certificate.fingerprint(hashes.SHA256()).hex()}"


def in_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def describe(certificate: x509.Certificate) -> str:
    """With the SHA-1 thumbprint, by which PLCs and their tools show a certificate."""
    dates = f"{certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}"
    thumbprint = certificate.fingerprint(hashes.SHA1()).hex().upper()
    return f"{certificate.subject.rfc4514_string()}, valid {dates}, thumbprint {thumbprint}"


def is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _read_file(path: Path, what: str) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            return file.read(_LARGEST_FILE)
    except OSError as error:
        raise DeviceError("bad_file", f"{path}: cannot read {what}: {error.strerror}") from error


def read_certificate(path: Path) -> x509.Certificate:
    data = _read_file(path, "the certificate")
    try:
        return (x509.load_pem_x509_certificate if _PEM in data else x509.load_der_x509_certificate)(data)
    except ValueError as error:
        raise DeviceError("bad_file", f"{path}: this is no certificate in PEM or DER") from error


def read_identity(file: Path, key_file: Path) -> Identity:
    certificate, data = read_certificate(file), _read_file(key_file, "the private key")
    load = serialization.load_pem_private_key if _PEM in data else serialization.load_der_private_key
    try:
        key = load(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise DeviceError("bad_file", f"{key_file}: this is no unencrypted key in PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise DeviceError("bad_file", f"{key_file}: this is not the RSA key of {file}")
    with suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
            return Identity(file, certificate, _exported(key, serialization.Encoding.DER), uri)
    raise DeviceError("bad_file", f"{file}: OPC UA needs a URI among the certificate's alternative names")


def own_identity(role: Role) -> Identity:
    """It stays the same from run to run, so that a server has to trust it only once."""
    folder = _folder(role)
    try:
        if not folder.exists():
            _create(folder, role)
    except OSError as error:
        raise DeviceError(
            "store_failed", f"{folder}: cannot keep the tuner's certificate there: {error.strerror}"
        ) from error
    return read_identity(folder / _CERTIFICATE, folder / _KEY)


def rehearsal_fingerprint() -> str | None:
    """That of `autotuner simulate`, if it has run for this user."""
    with suppress(DeviceError):
        return fingerprint(read_certificate(_folder("rehearsal") / _CERTIFICATE))
    return None


def _folder(role: Role) -> Path:
    return state_dir() / "opcua" / role


def _create(folder: Path, role: Role) -> None:
    """The folder appears whole, for this user alone. Of two processes that make it at once, the first wins."""
    key = rsa.generate_private_key(_KEY_EXPONENT, _KEY_BITS)
    files = {_CERTIFICATE: in_der(_self_signed(key, role)), _KEY: _exported(key, serialization.Encoding.PEM)}
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
        for name, data in files.items():
            with (Path(draft) / name).open("wb") as file:
                file.write(data)
                file.flush()
                sync(file.fileno())
        (Path(draft) / _KEY).chmod(0o600)
        try:
            Path(draft).rename(folder)
        except OSError:
            if not folder.exists():
                raise


def _self_signed(key: rsa.RSAPrivateKey, role: Role) -> x509.Certificate:
    """An application instance certificate, as in OPC 10000-6, 6.2.2. asyncua's own cannot be backdated."""
    host, now = quote(socket.gethostname()) or "localhost", datetime.now(UTC)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"autotuner {role} on {host}"[:_LONGEST_NAME]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "autotuner"),
        ]
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:autotuner:{role}"), x509.DNSName(host)]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purpose = ExtendedKeyUsageOID.CLIENT_AUTH if role == "client" else ExtendedKeyUsageOID.SERVER_AUTH
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - _BACKDATED, now + _LIFETIME
    )
    for extension in (
        x509.SubjectAlternativeName(names),
        x509.BasicConstraints(ca=False, path_length=None),
        usage,
        x509.ExtendedKeyUsage([purpose]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()),
    ):
        builder = builder.add_extension(
            extension, isinstance(extension, x509.BasicConstraints | x509.KeyUsage)
        )
    return builder.sign(key, hashes.SHA256())


def _exported(key: rsa.RSAPrivateKey, encoding: serialization.Encoding) -> bytes:
    return key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
