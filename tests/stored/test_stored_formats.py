"""Files that a release wrote, which every later one must open. They are never made again."""

import shutil
from pathlib import Path

import pytest

from tests.support.cli import hsmsign

# Shortly after they were made in the sandbox, while its revocation data was current.
THEN = ("--at", "2026-12-21T09:41:00Z", "--offline", "--json")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "v1"))


def verified(name, *options):
    ran = hsmsign("verify", name, "--trust", "root.pem", *THEN, *options)
    assert ran.status == 0, ran.out + ran.err
    return ran.record


@pytest.mark.parametrize(
    ("name", "level", "stamps", "countersignatures"),
    [
        ("b-lta.p7m", "B-LTA", 3, 1),
        ("document.txt.p7s", "E-X-L-1", 2, 0),
        ("b-lt.eml", "B-LT", 1, 0),
    ],
)
def test_signature(name, level, stamps, countersignatures):
    (signature,) = verified(name, "--content", "document.txt")["signatures"]
    assert signature["level"] == level
    assert [stamp["trusted"] for stamp in signature["timestamps"]] == [True] * stamps
    assert [c["indication"] for c in signature["countersignatures"]] == [
        "TOTAL_PASSED"
    ] * countersignatures


def test_evidence_record():
    (record,) = verified("sealed/b-b.p7m")["evidence_records"]
    assert (record["intact"], record["trusted"]) == (True, True)
    assert [stamp["digest"] for stamp in record["timestamps"]] == ["sha256", "sha512"]


def test_prepared_state():
    assert hsmsign("complete", "document.txt.state").status == 0
    assert verified("document.txt.p7m", "--revocation", "skip")["signatures"][0]["level"] == "B-B"


def test_config_file():
    arguments = ("verify", "b-lta.p7m", "--profile", "archive", *THEN[:2])
    assert hsmsign(*arguments, env={"HSMSIGN_CONFIG": "config.toml"}).status == 0
