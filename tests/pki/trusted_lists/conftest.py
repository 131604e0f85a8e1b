import pytest

from hsmsign.testing import Pki
from tests.support.trusted_lists import Europe
from tests.support.web import Site


@pytest.fixture
def pki(tmp_path):
    with Pki(tmp_path / "pki") as pki:
        yield pki


@pytest.fixture
def europe(pki):
    with Site() as site:
        yield Europe(pki, site)
