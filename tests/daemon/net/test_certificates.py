import contextlib
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Tls
from proxy.daemon.net import certificates, tls

NAME = "proxy.example.net"
CA = certificates.authority()
NOW = datetime.now(UTC).replace(microsecond=0)
DAY = timedelta(days=1)


@pytest.fixture
def files(tmp_path_factory):
    def files(issued, ca=CA):
        folder = tmp_path_factory.mktemp("tls")
        ca.save(folder / "ca.pem", folder / "ca.key")
        issued.save(folder / "own.pem", folder / "own.key")
        return Tls(certificate=folder / "own.pem", key=folder / "own.key", ca=folder / "ca.pem")

    return files


def config(settings):
    return Config(identity=NAME.upper(), realm="example.net", tls=settings)


def connect(client_context, server_context, session=None):
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up, session=session)
    server = server_context.wrap_bio(up, down, server_side=True)
    for end in (client, server) * 4:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.read()
    return client, server


def remade(issued, *extensions):
    """The same subject and key, with only these extensions."""
    old = issued.certificate
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), 1, NOW - DAY, NOW + DAY
    )
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    return issued._replace(certificate=builder.sign(CA.key, hashes.SHA256()))


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_both_ends_learn_the_others_name_and_never_resume(files, version):
    own = tls.load(files(certificates.issue(CA, NAME)))
    peer = tls.load(files(certificates.issue(CA, "PCRF.example.net")))
    peer.client.maximum_version = version
    client, server = connect(peer.client, own.server)
    assert tls.names(client.getpeercert(True)) == (NAME.encode(),)
    assert tls.names(server.getpeercert(True)) == (b"pcrf.example.net",)
    assert server.version() == version.name.replace("_", ".")
    _, again = connect(peer.client, own.server, client.session)
    assert again.getpeercert(True) and not again.session_reused
    assert own.server.minimum_version == own.client.minimum_version == ssl.TLSVersion.TLSv1_2


def test_a_client_with_no_certificate_is_refused(files):
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    with pytest.raises(ssl.SSLError, match="PEER_DID_NOT_RETURN_A_CERTIFICATE"):
        connect(anonymous, tls.load(files(certificates.issue(CA, NAME))).server)


@pytest.mark.parametrize(
    "issued",
    [
        certificates.issue(certificates.authority("other"), "peer"),
        certificates.issue(CA, "peer", not_after=NOW - DAY),
    ],
    ids=["wrong CA", "expired"],
)
def test_a_bad_certificate_is_refused_in_both_roles(files, issued):
    own, peer = tls.load(files(certificates.issue(CA, NAME))), tls.load(files(issued))
    for client, server in ((peer.client, own.server), (own.client, peer.server)):
        with pytest.raises(ssl.SSLCertVerificationError):
            connect(client, server)


def test_the_common_name_counts_only_without_dns_names():
    def names(*extensions):
        certificate = remade(certificates.issue(CA, "Common"), *extensions).certificate
        return tls.names(certificate.public_bytes(serialization.Encoding.DER))

    assert names() == (b"common",)
    assert names(x509.SubjectAlternativeName(map(x509.DNSName, "Ab"))) == (b"a", b"b")
    assert tls.names(b"junk") == ()


def test_a_sound_certificate(files):
    settings = files(certificates.issue(CA, NAME, not_after=NOW + 10 * DAY))
    assert certificates.problems(config(settings)) == []
    assert certificates.warnings(config(settings)) == [
        f"tls.certificate expires on {NOW + 10 * DAY:%Y-%m-%d}"
    ]
    assert certificates.expiry(settings) == {
        "certificate": (NOW + 10 * DAY).timestamp(),
        "ca": CA.certificate.not_valid_after_utc.timestamp(),
    }


SERVER_ONLY = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH])


@pytest.mark.parametrize(
    ("issued", "cause"),
    [
        (certificates.issue(CA, "other"), "names other, not the identity"),
        (certificates.issue(CA, NAME, not_after=NOW - DAY), "expired on"),
        (certificates.issue(CA, NAME, not_before=NOW + DAY), "is not valid until"),
        (certificates.issue(CA, "*.net"), "names *.net, not the identity"),
        (certificates.issue(CA, NAME)._replace(key=CA.key), "is not the key of"),
    ],
)
def test_problems(files, issued, cause):
    (problem,) = certificates.problems(config(files(issued)))
    assert cause in problem


def test_a_wildcard_may_name_the_proxy(files):
    settings = config(files(certificates.issue(CA, "*.example.net")))
    assert certificates.problems(settings) == certificates.warnings(settings) == []


@pytest.mark.parametrize(
    ("issued", "cause"),
    [
        (certificates.issue(certificates.authority("other"), NAME), "does not verify against"),
        (remade(certificates.issue(CA, NAME), SERVER_ONLY), "purpose (as a TLS client)"),
    ],
)
def test_a_certificate_that_is_only_unusual_gets_a_warning(files, issued, cause):
    settings = config(files(issued))
    assert certificates.problems(settings) == []
    assert sum(cause in warning for warning in certificates.warnings(settings)) == 1


def test_an_expired_ca(files):
    old = certificates.authority(not_after=NOW - DAY)
    (problem,) = certificates.problems(config(files(certificates.issue(old, NAME), old)))
    assert problem.startswith("tls.ca: ")


def test_each_unusable_file_is_named(files):
    issued = certificates.issue(CA, NAME)
    settings = files(issued)
    settings.certificate.write_text("not PEM")
    locked = serialization.BestAvailableEncryption(b"passphrase")
    settings.key.write_bytes(
        issued.key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked
        )
    )
    settings.ca.unlink()
    with pytest.raises(ConfigError) as caught:
        tls.load(settings)
    assert caught.value.problems == [
        f"tls.certificate: {settings.certificate} holds no certificate in PEM form",
        f"tls.key: {settings.key} is encrypted; give a key with no passphrase",
        f"tls.ca: cannot read {settings.ca}: No such file or directory",
    ]
