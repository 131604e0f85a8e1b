"""The two pages that list rules and modules stay true."""

import re
from pathlib import Path

from hsmsign.conformance.requirements import REQUIREMENTS

ROOT = Path(__file__).resolve().parents[2]


def test_the_manual_lists_each_further_requirement():
    page = (ROOT / "docs/conformance.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([\w-]+)` \| (fails|warns) \| (.*?) \|", page, re.MULTILINE)
    assert listed == [
        (rule.id, "fails" if rule.prescription == "mandatory" else "warns", rule.statement)
        for rule in REQUIREMENTS.values()
    ]


def test_each_module_in_the_map_of_clauses_exists():
    page = (ROOT / "docs/standards.md").read_text(encoding="utf-8")
    modules = set(re.findall(r"`([\w/]+\.py)`", page))
    assert modules
    assert [name for name in modules if not (ROOT / "hsmsign" / name).is_file()] == []
