"""What a rule is. assertions.py and requirements.py hold the tables."""

from typing import NamedTuple

MANDATORY = "mandatory"
RECOMMENDED = "recommended"
PERMITTED = "permitted"


class Rule(NamedTuple):
    id: str
    prescription: str
    source: str
    statement: str


def en(clause: str) -> str:
    return f"EN 319 122-1, {clause}"


def cms(clause: str) -> str:
    return f"RFC 5652, {clause}"
