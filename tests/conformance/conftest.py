import pytest

from hsmsign.testing import Pki
from tests.support.misbuilt import Builder


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    with Pki(tmp_path_factory.mktemp("pki")) as pki:
        yield Builder(pki)
