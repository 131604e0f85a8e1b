from datetime import date
from types import SimpleNamespace

import pytest

from hsmsign import UsageError
from hsmsign.crypto.lifetimes import Lifetimes


def years(overrides):
    keys = (SimpleNamespace(kind="rsa", bits=bits) for bits in (512, 1024, 2048, 3072, 4096))
    return [end and end.year for end in map(Lifetimes(overrides).of_key, keys)]


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (None, [2000, 2014, 2031, None, None]),
        ({"RSA 3072": "2040-01-01"}, [2000, 2014, 2031, 2040, None]),
        ({"rsa-2048": "never"}, [2000, 2014, None, None, None]),
        ({"rsa-4096": date(2010, 1, 1)}, [2000, 2010, 2010, 2010, 2010]),
    ],
)
def test_a_row_takes_over_its_size_and_no_weaker_key_outlives_it(overrides, expected):
    assert years(overrides) == expected


def test_digests_and_keys_of_one_size():
    table = Lifetimes({"SHA-256": "2040-01-01", "sha1": None, "ed25519": "2041-01-01"})
    assert (table.of_digest("sha256").year, table.of_digest("sha1")) == (2040, None)
    assert table.of_key(SimpleNamespace(kind="ed25519", bits=256)).year == 2041


@pytest.mark.parametrize("overrides", [{"rsa": "2030-01-01"}, {"sha256": "soon"}])
def test_a_wrong_row_is_refused(overrides):
    with pytest.raises(UsageError):
        Lifetimes(overrides)
