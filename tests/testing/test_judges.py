"""The judges themselves: each must be able to say yes, and to say no."""

import subprocess

import pytest
from asn1crypto import cms

from hsmsign.testing import Pki
from tests.support.judges import BOUNCY_CASTLE, JUDGES, PYHANKO
from tests.support.openssl_services import OpenSslServices
from tests.support.system import program

CONTENT = b"The agreed text.\r\n"


@pytest.fixture
def pki(tmp_path):
    with Pki(tmp_path) as pki:
        yield pki


def openssl(pki, line, data=None):
    command = [program("openssl", "openssl"), *line.split()]
    return subprocess.run(command, input=data, cwd=pki.folder, capture_output=True, check=True)


def signed(pki, detached=False):
    pki.key().save(pki.folder / "key.pem")
    (pki.folder / "ca.der").write_bytes(pki.ca.signer.certificate_der)
    openssl(pki, "x509 -inform DER -in ca.der -out ca.pem")
    line = "cms -sign -cades -binary -signer key.pem -certfile ca.pem -outform DER"
    return openssl(pki, line + ("" if detached else " -nodetach"), CONTENT).stdout


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("judge", JUDGES, ids=repr)
def test_judge_accepts_only_the_true_signature_content_and_root(pki, tmp_path, judge, detached):
    signature, root = signed(pki, detached), pki.root_path
    assert judge.accepts(signature, CONTENT, root)
    assert bool(judge.accepts(signature, None, root)) is not detached
    assert not judge.accepts(signature, b"Another text.", root)
    assert not judge.accepts(signature[:-1] + bytes([signature[-1] ^ 1]), CONTENT, root)
    assert not judge.accepts(signature[:-40], CONTENT, root)
    assert not judge.accepts(signature, CONTENT, root, at=pki.clock.advance("3y"))
    with Pki(tmp_path / "other") as other:
        assert not judge.accepts(signature, CONTENT, other.root_path)


@pytest.mark.parametrize("judge", [BOUNCY_CASTLE, PYHANKO], ids=repr)
def test_judge_checks_the_signature_time_stamp(pki, judge):
    def stamped(covered=None):
        envelope = cms.ContentInfo.load(signed(pki))
        signer = envelope["content"]["signer_infos"][0]
        token = cms.ContentInfo.load(pki.tsa.stamp(covered or signer["signature"].native))
        signer["unsigned_attrs"] = [{"type": "signature_time_stamp_token", "values": [token]}]
        return envelope.dump()

    assert judge.accepts(stamped(), CONTENT, pki.root_path)
    assert not judge.accepts(stamped(b"another signature"), CONTENT, pki.root_path)


def test_openssl_responder_follows_a_revocation(pki):
    services = OpenSslServices(pki, pki.folder)
    key = services.key()
    key.save(pki.folder / "key.pem")
    ask = "ocsp -CAfile root.pem -verify_other ca.pem -issuer ca.pem -cert key.pem -url "
    assert b"key.pem: good" in openssl(pki, ask + services.ocsp_url).stdout
    services.revoke(key.certificate)
    assert b"key.pem: revoked" in openssl(pki, ask + services.ocsp_url).stdout
