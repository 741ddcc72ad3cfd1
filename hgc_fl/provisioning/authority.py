"""The fleet's private certificate authority. Its folder is in no kit."""

import hashlib
import ipaddress
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from hgc_fl.provisioning.files import write_secret

_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
"""A board without a battery clock that has never had the time starts from there."""

_LIFETIME = timedelta(days=20 * 365)
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Identity:
    """A certificate and its private key, both in PEM."""

    certificate: bytes
    key: bytes


def user_name(device: str) -> str:
    """Return a device's name in certificates and access lists: short, ASCII and unique."""
    readable = re.sub(r"[^A-Za-z0-9-]", "_", device)[:40]
    return f"{readable}.{hashlib.sha256(device.encode()).hexdigest()[:16]}"


class Authority:
    """Issues and revokes the fleet's certificates. It is created in `folder` on first use.

    It keeps every identity that it has issued, so that provisioning again changes none.
    """

    def __init__(self, folder: Path) -> None:
        self._issued, self._revoked = folder / "issued", folder / "revoked"
        self._list = folder / "revoked.crl"
        folder.mkdir(mode=0o700, exist_ok=True)
        self._issued.mkdir(exist_ok=True)
        self._revoked.mkdir(exist_ok=True)
        path = folder / "authority.pem"
        if not path.exists():
            _create_authority(path)
        key = serialization.load_pem_private_key(path.read_bytes(), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._key = key
        self._certificate = x509.load_pem_x509_certificate(path.read_bytes())

    @property
    def certificate(self) -> bytes:
        """The authority's own certificate in PEM, which every kit trusts."""
        return self._certificate.public_bytes(_PEM)

    def identity(self, device: str, hosts: Sequence[str] = ()) -> Identity:
        """Return a device's identity as a client or, with `hosts`, as the broker on those hosts."""
        name = user_name(" ".join([f"{device}/+broker", *hosts]) if hosts else device)
        path = self._issued / f"{name}.pem"
        if not path.exists():
            self._issue(path, name, hosts)
        key, mark, rest = path.read_bytes().partition(b"-----BEGIN CERTIFICATE")
        return Identity(mark + rest, key)

    def revoke_others(self, devices: Collection[str]) -> None:
        """Revoke the client identity of every device not in `devices`."""
        kept = {user_name(device) for device in devices}
        for path in list(self._issued.glob("*.pem")):
            certificate = x509.load_pem_x509_certificate(path.read_bytes())
            usage = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
            if ExtendedKeyUsageOID.CLIENT_AUTH in usage and path.stem not in kept:
                (self._revoked / str(certificate.serial_number)).touch()
                path.unlink()

    def revocation_list(self) -> bytes:
        """Return the signed list of revoked certificates, in PEM.

        The last list is reused while it is right. Every signature differs, so a new list would
        change each gateway's kit, and restart it.
        """
        serials = sorted(int(p.name) for p in self._revoked.iterdir() if p.name.isdigit())
        with suppress(OSError, ValueError):
            kept = self._list.read_bytes()
            listed = x509.load_pem_x509_crl(kept)
            same = [entry.serial_number for entry in listed] == serials
            if same and listed.is_signature_valid(self._key.public_key()):
                return kept
        start = self._certificate.not_valid_before_utc
        builder = x509.CertificateRevocationListBuilder(
            self._certificate.subject, start, self._certificate.not_valid_after_utc
        )
        for serial in serials:
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(start)
            builder = builder.add_revoked_certificate(entry.build())
        write_secret(self._list, builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM))
        return self._list.read_bytes()

    def _issue(self, path: Path, name: str, hosts: Sequence[str]) -> None:
        """Write a new key and certificate to `path`: a broker's for `hosts`, or else a client's."""
        key = ec.generate_private_key(ec.SECP256R1())
        usage = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = (
            _certificate_builder(name, key)
            .issuer_name(self._certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
            .add_extension(issuer, critical=False)
        )
        if hosts:
            names = x509.SubjectAlternativeName(map(_host_name, hosts))
            builder = builder.add_extension(names, critical=False)
        _write_pem(path, key, builder.sign(self._key, hashes.SHA256()))


def _create_authority(path: Path) -> None:
    """Write a new authority's key and self-signed certificate to `path`."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = f"hgc-fl authority {x509.random_serial_number() % 2**32:08x}"
    signs_only = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    builder = (
        _certificate_builder(name, key)
        .issuer_name(_subject(name))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_only, critical=True)
    )
    _write_pem(path, key, builder.sign(key, hashes.SHA256()))


def _certificate_builder(name: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    """Return a builder with the fields that all our certificates share."""
    return (
        x509.CertificateBuilder()
        .subject_name(_subject(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(datetime.now(UTC) + _LIFETIME)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _host_name(host: str) -> x509.GeneralName:
    """Return `host` as a certificate names it: an IP address, or a DNS name."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _write_pem(path: Path, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> None:
    """Write a key and its certificate into one file that only its owner can read."""
    private = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    write_secret(path, private + certificate.public_bytes(_PEM))
