"""Documents are streams: read once, never held whole, and watched for changes."""

import filecmp
import io
import os
import subprocess
import tracemalloc
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from hsmsign import Extender, FileError, SignedAttributes, Signer, Validator
from hsmsign.cms import source
from hsmsign.signing import batch
from hsmsign.testing import Pki
from tests.support.cli import hsmsign, in_a_process, modules_loaded_by
from tests.support.system import program

SIZE = 6 << 20
ALLOWANCE = SIZE // 2


@pytest.fixture(scope="module")
def pki(box):
    return box.pki


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "document"
    path.write_bytes(os.urandom(SIZE))
    return path


@pytest.fixture(scope="module")
def long_term(pki):
    """The options of B-LTA. One use of them imports all that would count as memory later."""
    options = {"level": "B-LTA", "tsa": pki.tsa_url, "trust": pki.trust}
    assert Validator(pki.trust).verify(Signer(pki.key(), format="smime", **options).sign(b"x"))
    return options


@contextmanager
def bounded_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < ALLOWANCE
    finally:
        tracemalloc.stop()


@pytest.fixture
def reads(monkeypatch):
    """The bytes read from each large file. `after`, if set, is called after each read."""
    real, seen = source._File.read, SimpleNamespace(bytes=Counter(), after=None)

    def read(self, offset, length):
        data = real(self, offset, length)
        seen.bytes[self.name] += len(data)
        if seen.after:
            seen.after()
        return data

    monkeypatch.setattr(source._File, "read", read)
    seen.passes = lambda path: round(seen.bytes[str(path)] / SIZE)
    return seen


def sign_as_ber(key, document, signed):
    line = "cms -sign -cades -binary -nodetach -stream -outform DER"
    files = ["-signer", key.save(signed.with_name("key.pem")), "-in", document, "-out", signed]
    subprocess.run([program("openssl", "openssl"), *line.split(), *files], check=True)
    with signed.open("rb") as file:
        assert file.read(2) == b"\x30\x80"


@pytest.mark.parametrize("form", ["der", "ber", "pem", "smime", "multipart"])
def test_every_job_takes_a_large_file_in_bounded_memory(form, pki, large, long_term, tmp_path):
    signed, cosigned, extended, copy = (tmp_path / name for name in "abcd")
    first, second, validator = pki.key(), Signer(pki.key("Second")), Validator(pki.trust)
    if form == "ber":
        sign_as_ber(first, large, signed)
    else:
        options = {"format": "smime", "detached": True} if form == "multipart" else {"format": form}
        with bounded_memory():
            Signer(first, **options).sign_file(large, signed)
    with bounded_memory():
        second.cosign_file(signed, cosigned)
        Extender(**long_term).extend_file(cosigned, extended)
        report = validator.verify_file(extended)
        assert validator.extract(extended, copy)
    assert report
    assert [signature.level for signature in report.signatures] == ["B-LTA", "B-LTA"]
    assert filecmp.cmp(large, copy, shallow=False)


def test_signing_reads_a_document_once_for_all_it_needs(pki, large, long_term, reads, tmp_path):
    # Ed448 signs a SHAKE256 digest, and the time-stamps take SHA-512.
    stamped = SignedAttributes(content_timestamp=True)
    signer = Signer(pki.key(key_type="ed448"), detached=True, attributes=stamped, **long_term)
    signer.sign_file(large, tmp_path / "signature")
    assert reads.bytes[str(large)] == SIZE


@pytest.mark.parametrize("detached", [True, False])
def test_validation_reads_a_document_once_for_three_digests(
    detached, pki, large, long_term, reads, tmp_path
):
    path, content = tmp_path / "signature", large if detached else None
    again = {"content": content, "overwrite": True}
    Signer(pki.key(), detached=detached).sign_file(large, path)
    Signer(pki.key(), digest="sha384").cosign_file(path, path, **again)
    Extender(digest="sha512", **long_term).extend_file(path, path, **again)
    reads.bytes.clear()
    assert Validator(pki.trust).verify_file(path, content)
    assert reads.passes(content or path) == 1


def overwrite(path):
    with path.open("r+b") as file:
        file.write(b"other")


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


def truncate(path):
    os.truncate(path, 10)


def old_document(folder, size):
    """Dated in the past, so that a change shows however coarse the file system's clock is."""
    path = folder / "document"
    path.write_bytes(bytes(size))
    os.utime(path, (0, 0))
    return path


@contextmanager
def noticed(document):
    with pytest.raises(FileError) as raised:
        yield
    assert raised.value.code == "changed-while-read"
    assert list(document.parent.iterdir()) == [document]


@pytest.mark.parametrize("change", [overwrite, append, truncate])
@pytest.mark.parametrize("detached", [True, False])
def test_a_file_that_changes_while_it_is_hashed_is_not_signed(
    change, detached, pki, reads, tmp_path
):
    document = old_document(tmp_path, 4 * source.BLOCK)
    reads.after = lambda: change(document)
    with noticed(document):
        Signer(pki.key(), detached=detached).sign_file(document)


@pytest.mark.parametrize("change", [overwrite, append, truncate])
def test_a_small_file_that_changes_while_it_is_read_is_not_signed(
    change, pki, tmp_path, monkeypatch
):
    document, signer = old_document(tmp_path, 100), Signer(pki.key())

    class Disturbed(io.FileIO):
        def read(self, length):
            change(document)
            return super().read(length)

    monkeypatch.setattr(io, "FileIO", Disturbed)
    with noticed(document):
        signer.sign_file(document)


def test_a_file_whose_stated_size_is_untrue_is_read_to_its_end():
    path = Path("/proc/version")
    assert path.stat().st_size == 0
    with source.open_source(path) as opened:
        assert b"".join(opened.chunks()) == path.read_bytes()


@pytest.mark.parametrize("size", [100, 4 * source.BLOCK])
@pytest.mark.parametrize("detached", [True, False])
def test_an_open_file_that_changes_is_not_signed(size, detached, pki, tmp_path):
    document = old_document(tmp_path, size)

    class Disturbed(io.BufferedReader):
        def read(self, length):
            data = super().read(length)
            overwrite(document)
            return data

    with Disturbed(io.FileIO(document)) as file, noticed(document):
        Signer(pki.key(), detached=detached).sign_file(file, tmp_path / "signature")


def test_a_change_that_hides_its_time_never_reaches_an_attached_signature(pki, tmp_path):
    document, key = old_document(tmp_path, 4 * source.BLOCK), pki.key()

    def sign(data, algorithm):
        overwrite(document)
        os.utime(document, (0, 0))
        return key.sign(data, algorithm)

    slow = SimpleNamespace(certificate=key.certificate, chain=key.chain, sign=sign)
    with noticed(document):
        Signer(slow).sign_file(document)


@pytest.mark.parametrize("detached", [True, False])
def test_a_large_pipe_is_signed_in_bounded_memory(detached, pki, large, long_term, tmp_path):
    signer, signature = Signer(pki.key(), detached=detached, **long_term), tmp_path / "signature"
    with subprocess.Popen(["cat", large], stdout=subprocess.PIPE) as cat, bounded_memory():
        signer.sign_file(cat.stdout, signature)
    assert Validator(pki.trust).verify(signature, large)


def test_a_large_document_goes_through_standard_input_and_output(box, large):
    document = large.read_bytes()
    key = ("--key", box.uri, "--module", box.module)
    signed = in_a_process("sign", "-", "-o", "-", *key, input=document, env=os.environ | box.env)
    assert signed.status == 0, signed.err
    extracted = hsmsign(
        "extract", "-", "-o", "-", "--trust", box.pki.root_path, stdin=signed.stdout
    )
    assert extracted.status == 0, extracted.err
    assert extracted.stdout == document


@pytest.mark.parametrize("jobs", [1, 4])
def test_a_long_term_batch_fetches_for_each_group_and_not_each_file(jobs, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "GROUP", 10)
    pairs = [(b"%d" % number, tmp_path / f"{number}.p7m") for number in range(30)]
    with Pki(tmp_path) as pki:
        signer = Signer(pki.key(), level="B-LT", tsa=pki.tsa_url, trust=pki.trust)
        results = list(signer.sign_files(pairs, jobs=jobs))
        assert [(given, written.warnings) for given, written in results] == [
            (given, ()) for given, _ in pairs
        ]
        assert pki.services.tsa.count == 30
        # The signer, its CA and the time-stamping service: before the batch, and for each group.
        assert 0 < pki.services.ocsp.count + pki.services.crl.count <= 3 * (1 + 3)
    offline = Validator(pki.trust, offline=True, grace="0s")
    assert all(offline.verify(output) for _, output in pairs)


def test_a_basic_signature_imports_nothing_that_it_does_not_use(box, tmp_path):
    (tmp_path / "document").touch()
    arguments = ["sign", tmp_path / "document", "--key", box.uri, "--module", box.module]
    modules = modules_loaded_by(*arguments, env=os.environ | box.env)
    assert "hsmsign.signing.signer" in modules
    heavy = ("hsmsign.validation", "pyhanko", "urllib3", "rich", "jinja2", "asyncio", "lxml")
    assert [name for name in modules if name.startswith(heavy)] == []


class Halting(io.FileIO):
    """A non-blocking pipe, which is not ready at every other call and then moves little."""

    ready = True

    def read(self, _=-1):
        self.ready = not self.ready
        return super().read(100) if self.ready else None

    def write(self, data):
        self.ready = not self.ready
        return super().write(data[:100]) if self.ready else None


def test_a_stream_that_is_not_always_ready_is_read_and_written_whole(pki, tmp_path):
    document, signature = tmp_path / "document", tmp_path / "signature"
    document.write_bytes(os.urandom(1000))
    with Halting(document) as given, Halting(signature, "w") as output:
        Signer(pki.key()).sign_file(given, output)
    assert Validator(pki.trust).verify(signature, document)
