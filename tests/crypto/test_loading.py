import base64
import json
import os
import re
import subprocess

import pytest

from hsmsign import FileError, UsageError, Validator
from hsmsign.asn1 import der, tlv
from hsmsign.crypto.loading import load_certificate, load_certificates, pem
from hsmsign.testing import Pki
from tests.support import forge
from tests.support.system import program


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    with Pki(tmp_path_factory.mktemp("pki")) as pki:
        return pki.key()


@pytest.fixture
def chain(key):
    return [key.certificate_der, forge.encoded(key.chain[0])]


def loaded(source):
    return [certificate.der for certificate in load_certificates(source)]


PASTED = {
    "in mail": lambda text: re.sub("(?m)^", "> ", text),
    "in JSON": lambda text: json.dumps(text).replace("/", "\\/"),
    "on one line": lambda text: text.replace("\n", " "),
    "with long dashes": lambda text: text.replace("-----", "\u2014\u2013"),
    "with no-break spaces": lambda text: text.replace("\n", "\xa0\n"),
    "in lower case": lambda text: re.sub("(BEGIN|END) CERTIFICATE", lambda m: m[0].lower(), text),
    "without END lines": lambda text: text.replace("-----END CERTIFICATE-----\n", ""),
    "unpadded": lambda text: text.replace("=", ""),
    "among comments": lambda text: text.replace("-----B", "subject=Forlì - CA\n\ufeff-----B"),
}


@pytest.mark.parametrize("way", PASTED)
def test_a_pasted_chain_is_the_same_chain(chain, way):
    assert loaded(PASTED[way](b"".join(map(pem, chain)).decode()).encode()) == chain


def test_other_containers(key, chain):
    assert loaded(b"".join(chain)) == chain
    assert loaded(base64.b64encode(chain[0])) == loaded(key.certificate) == chain[:1]
    assert loaded(pem(chain[0] + chain[1], "TRUSTED CERTIFICATE")) == chain[:1]
    assert loaded(pem(forge.signed_data([], chain, None), "PKCS7")) == sorted(chain)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["#", "# ", "  ; ", "//", "// ", "# retired " * 30])
def test_a_certificate_that_is_commented_out_is_not_loaded(chain, mark, line_end):
    retired = "".join(mark + line for line in pem(chain[0]).decode().splitlines(keepends=True))
    bundle = ("\ufeff" + retired + pem(chain[1]).decode()).replace("\n", line_end)
    assert loaded(bundle.encode()) == chain[1:]
    with pytest.raises(FileError, match="no readable certificate"):
        loaded(retired.encode())


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ("-addreject anyExtendedKeyUsage", False),
        ("-addtrust serverAuth -addreject clientAuth -addreject emailProtection", False),
        ("-addtrust emailProtection -addreject serverAuth -setalias root", True),
        ("-trustout", True),
    ],
)
def test_a_certificate_that_openssl_distrusts_is_not_loaded(chain, settings, kept):
    command = [program("openssl", "openssl"), "x509", *settings.split()]
    marked = subprocess.check_output(command, input=pem(chain[1]))
    assert b"TRUSTED CERTIFICATE" in marked
    assert loaded(pem(chain[0]) + marked) == chain[: 1 + kept]


DAMAGED = {
    "a line lost": lambda block: block[:93] + block[158:],
    "cut short": lambda block: block[:200] + b"\n",
    "something else": lambda _: pem(b"0\3\2\1\1"),
}


@pytest.mark.parametrize("way", DAMAGED)
def test_a_damaged_block_in_a_bundle_is_named(chain, way):
    first, second = map(pem, chain)
    line = first.count(b"\n") + 2
    with pytest.raises(FileError, match=f"line {line}: the certificate there is damaged"):
        loaded(first + b"# the next one\n" + DAMAGED[way](second) + first)


def test_a_row_of_der_that_is_cut_short_is_named(chain):
    with pytest.raises(FileError, match=f"byte {len(chain[0])}: the certificate there is cut"):
        loaded(chain[0] + chain[1][:-1])
    assert loaded(chain[0] + b"\r\n") == chain[:1]


def test_a_bundle_may_hold_blocks_of_other_kinds(chain):
    others = pem(b"junk", "PRIVATE KEY") + pem(b"junk", "CERTIFICATE REQUEST")
    assert loaded(others + pem(chain[0]) + pem(b"junk", "X509 CRL")) == chain[:1]


@pytest.mark.parametrize("name", ["new.crl", "NEW.CRL", "new.pem"])
def test_a_damaged_crl_in_a_folder_does_not_leave_an_older_one_to_answer(pki, tmp_path, name):
    (folder := tmp_path / "crls").mkdir()
    (folder / "old.crl").write_bytes(pki.ca.crl())
    (folder / "._old.crl").write_bytes(b"\0\5\x16\7")
    (folder / "ca.pem").write_bytes(pem(forge.encoded(pki.ca.certificate)))
    Validator(crls=folder)
    cut = pki.ca.crl()[:-20]
    (folder / name).write_bytes(pem(cut, "X509 CRL") if name.endswith(".pem") else cut)
    with pytest.raises(FileError, match=name):
        Validator(crls=folder)


ROWS = {
    "DER": b"".join,
    "base64": lambda parts: base64.b64encode(b"".join(parts)),
    "bundle": lambda parts: forge.signed_data([], parts, None),
    "PEM bundle": lambda parts: pem(forge.signed_data([], parts, None), "PKCS7"),
}


@pytest.mark.parametrize("row", ROWS)
def test_a_damaged_crl_does_not_hide_behind_a_sound_one(pki, chain, row):
    sound = pki.ca.crl()
    Validator(crls=ROWS[row]([sound, chain[1]]))
    damaged = der.sequence(*(field.raw for field in tlv.read(sound).fields()[:2]))
    with pytest.raises(FileError, match="neither a CRL nor a certificate"):
        Validator(crls=ROWS[row]([sound, damaged]))


def test_the_end_entity_is_found_in_any_order(chain):
    assert load_certificate(chain[1] + chain[0])[0].der == chain[0]


def test_a_folder_may_hold_anything_else(key, chain, tmp_path):
    (tmp_path / os.fsdecode(b"r\xe9 1.CER")).write_bytes(chain[1])
    (tmp_path / "README").write_text("Our roots - keep them safe")
    (tmp_path / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    (tmp_path / "cut.cer").write_bytes(chain[0][:-1])
    (tmp_path / "signed.p7m").write_bytes(forge.signature(key))
    (tmp_path / "crowded.bin").write_bytes(b"0\2\5\0" * 200_001)
    (tmp_path / "dangling").symlink_to("nothing")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/retired.cer").write_bytes(chain[0])
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "large.iso").touch()
    os.truncate(tmp_path / "large.iso", 1 << 30)
    assert loaded(tmp_path) == chain[1:]


def test_an_empty_path_is_not_the_current_folder(chain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "attachment.cer").write_bytes(chain[1])
    with pytest.raises(UsageError, match="path of a certificate is empty"):
        loaded("")


def test_a_source_without_a_certificate_is_named(tmp_path):
    with pytest.raises(FileError, match=f"{tmp_path} holds no readable certificate"):
        loaded(tmp_path)
    with pytest.raises(UsageError, match="not a certificate"):
        loaded(7)


@pytest.mark.parametrize("place", ["document", "streamed document", "DER after", "PEM after"])
def test_a_signature_does_not_bring_its_own_anchor(key, chain, tmp_path, place):
    document = b"\n" + pem(chain[0]) if "document" in place else b"text"
    attributes = sorted(forge.usual_attributes(key, document).values())
    signed = forge.signed_data([forge.signer_info(key, attributes)], chain, document)
    signed = forge.streamed(signed, 9999) if "streamed" in place else signed
    after = {"DER after": chain[0], "PEM after": b"\n" + pem(chain[0])}.get(place, b"")
    (tmp_path / "received.p7m").write_bytes(signed + after)
    (tmp_path / "root.cer").write_bytes(chain[1])
    assert loaded(tmp_path) == chain[1:]
