"""The manual's crontab, run as cron runs it, and the exit statuses that the manual explains."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.archive.test_renewal import expiring

PAGE = (Path(__file__).resolve().parents[2] / "docs/archives.md").read_text(encoding="utf-8")


def cron(shelf, *jobs):
    """What cron would mail for these lines, with the manual's places replaced by the test's."""
    table = re.search(r"```crontab\n(.*?)```", PAGE, re.DOTALL)[1]
    for place, ours in {
        "/opt/hsmsign/bin": Path(sys.executable).parent,
        "/srv/signed": shelf.folder,
        "/srv/roots": shelf.pki.root_path,
        "/srv/archive.log": shelf.folder.parent / "archive.log",
        "https://tsa.example.com": shelf.pki.tsa_url,
    }.items():
        assert place in table
        table = table.replace(place, str(ours))
    assert "%" not in table, "cron takes that for a line end"
    variables = os.environ | dict(re.findall(r"^(\w+)=(.*)", table, re.MULTILINE))
    commands = re.findall(r"^(?:[\d*]+ ){5}(hsmsign archive (\w+) .*)", table, re.MULTILINE)
    assert [job for _, job in commands] == ["seal", "renew", "status"]
    runs = (
        subprocess.run(["/bin/sh", "-c", line], env=variables, capture_output=True, text=True)
        for line, job in commands
        if job in jobs
    )
    mail = "".join(run.stderr + run.stdout for run in runs)
    for status in re.findall(r"exit status (\d+)", mail):
        assert f"\n| {status} | " in PAGE
    return mail


def test_crontab_keeps_an_archive_and_mails_only_what_needs_a_person(shelf):
    shelf.short_lived_service()
    shelf.sign("old.p7m")
    shelf.archive().seal()
    shelf.lasting_service()
    new = shelf.sign("new.p7m", key=expiring(shelf, 20))
    assert cron(shelf, "status") == "status: exit status 1\n"
    with shelf.pki.services.tsa.respond(lambda _: b"no time-stamp"):
        assert cron(shelf, "renew").endswith("renew: exit status 6\n")

    assert cron(shelf, "seal", "renew", "status") == ""
    assert (shelf.renewals("old.p7m"), shelf.renewals("new.p7m")) == (1, 0)

    new.write_bytes(bytes(2000))
    mail = cron(shelf, "status")
    assert ("new.p7m" in mail, "backup" in mail) == (True, True)
    assert mail.endswith("status: exit status 4\n")
