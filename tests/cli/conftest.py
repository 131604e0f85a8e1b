import pytest

from tests.support.forge import DOCUMENT


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """The current folder, with a.txt in it."""
    folder = tmp_path / "desk"
    folder.mkdir()
    monkeypatch.chdir(folder)
    (folder / "a.txt").write_bytes(DOCUMENT)
    return folder
