"""Signed PDFs and ASiC files in an archive."""

import io
import zipfile

import pytest

import hsmsign
from tests.archive.test_nothing_is_missed import put
from tests.archive.test_renewal import expiring
from tests.support import cli, forge, pdfs
from tests.support.blank_pdf import blank

NAMES = {"pdf": "signed.pdf", "asic-e": "asice", "asic-s": "asics"}


def containers(shelf, *levels, key=None):
    """One of each format at each level. At the level None, it has only a time-stamp."""
    pki, made = shelf.pki, {}
    document = shelf.folder.parent / "document.pdf"
    document.write_bytes(blank())
    for level in levels:
        for format, suffix in NAMES.items():
            path = shelf.folder / f"{level}.{suffix}"
            if level:
                forge.signer(pki, level, key, format=format).sign_file(document, path)
            else:
                hsmsign.Timestamper(pki.tsa_url, format=format, clock=pki.clock).stamp_file(
                    document, path
                )
            made[path.name] = path.read_bytes()
    return made


def plain_files():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
    return {"plain.pdf": blank(), "broken.pdf": b"%PDF-1.7 and no more", "a.odt": packed.getvalue()}


def test_without_the_option_a_warning_counts_them_and_nothing_changes(shelf):
    shelf.sign("a.p7m")
    put(shelf, containers(shelf, "B-B") | plain_files())
    before = shelf.contents()
    ran = cli.hsmsign("archive", "seal", *shelf.options, "--tsa", shelf.pki.tsa_url)
    assert (ran.status, shelf.changed_since(before)) == (0, {"a.p7m.ers"})
    assert "3 signed PDF or ASiC files" in ran.err
    assert "--containers" in ran.err
    ran = cli.hsmsign("archive", "status", *shelf.options, "--containers")
    assert (ran.status, ran.err, "7 files: 4 ok, 3 skipped" in ran.out) == (0, "", True)


@pytest.mark.parametrize("job", ["seal", "renew"])
def test_containers_come_due_and_outlive_their_certificates(shelf, job):
    pki = shelf.pki
    pki.clock.set("2030-01-01")
    pki.new_generation()
    shelf.short_lived_service()
    made = containers(shelf, "B-B", "B-T", "B-LTA", None, key=expiring(shelf, 20))
    shelf.lasting_service()
    archive = shelf.archive(containers=True)
    assert shelf.states(archive.status()) == dict.fromkeys(made, "due")
    planned, report = getattr(archive, job)(dry_run=True), getattr(archive, job)()
    assert shelf.states(report) == dict.fromkeys(made, f"{job}ed")
    assert planned.time_stamps == report.time_stamps
    assert shelf.changed_since(made) == {name + (".ers" if job == "seal" else "") for name in made}
    for name in (name for name in made if name.endswith(".pdf")):
        assert shelf.contents()[name].startswith(made[name])
    assert archive.status().counts == {"ok": len(made)}
    assert shelf.archive(containers=True, within="30y").renew().counts == {"renewed": len(made)}
    pki.clock.set("2035-01-01")
    validator = shelf.validator(offline=True, crls=[pki.root.crl(), pki.ca.crl()])
    assert [name for name in made if not validator.verify_file(shelf.folder / name)] == []


@pytest.mark.parametrize("sealed", [False, True])
def test_damaged_container_is_never_ok(shelf, sealed):
    made = containers(shelf, "B-B")
    if sealed:
        shelf.archive(containers=True).seal()
    for harm in (lambda d: b"", lambda d: bytes(len(d)), lambda d: d[:-2000], lambda d: blank()):
        put(shelf, {name: harm(data) for name, data in made.items()})
        # A record tells of the loss even to a run that opens no container.
        report = shelf.archive(containers=not sealed).status()
        assert report.counts["error"] + report.counts["invalid"] == len(made), shelf.states(report)


def test_container_that_another_file_signs_is_not_renewed_in_place(shelf):
    made = containers(shelf, "B-B", key=expiring(shelf, 20))
    for name, data in made.items():
        shelf.sign(f"{name}.p7s", content=data)
    before, report = shelf.contents(), shelf.archive(containers=True).renew()
    assert [shelf.states(report)[name] for name in made] == ["signed-as-document"] * 3
    assert not shelf.changed_since(before)


def test_container_is_judged_as_verify_judges_it(shelf):
    signed = containers(shelf, "B-B")["B-B.signed.pdf"]
    quoted = b"\n" + forge.signer(shelf.pki, format="pem").sign(b"something else")
    form = blank() + b"% /ByteRange\n"
    files = {"quotes.pdf": blank() + quoted, "form.pdf": form, "lost.signed.pdf": form}
    put(shelf, files | {"a.txt": b"a", "a.txt.p7s": signed})
    states = shelf.states(shelf.archive(containers=True).status())
    assert {name: state for name, state in states.items() if not name.startswith("B-B")} == {
        "lost.signed.pdf": "not-a-signature",
        "a.txt.p7s": "content-differs",
    }


@pytest.mark.parametrize(("job", "state"), [("renew", "renewed"), ("seal", "sealed")])
def test_a_protected_pdf_is_looked_after_with_its_password(pki, tmp_path, job, state):
    (tmp_path / "plain.pdf").write_bytes(pdfs.document())
    (tmp_path / "password").write_text("user")
    (folder := tmp_path / "kept").mkdir()
    locked = pdfs.qpdf("--encrypt", "user", "owner", 256, "--", tmp_path / "plain.pdf", "-")
    (folder / "a.pdf").write_bytes(pdfs.signed(pki.key(), locked, password="user"))
    words = ["archive", job, folder, "--containers", "--trust", pki.root_path, "--tsa", pki.tsa_url]
    words += ["--within", "5y"] * (job == "renew")
    assert cli.hsmsign(*words).status == 4
    ran = cli.hsmsign(*words, "--pdf-password-file", tmp_path / "password", "--json")
    assert (ran.status, [each["state"] for each in ran.records]) == (0, [state])
