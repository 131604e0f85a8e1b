import pytest

from hsmsign.errors import FileError
from hsmsign.pki.trusted_lists.update import stored_trusted_lists, update_trusted_lists


@pytest.fixture
def update(corpus, tmp_path_factory):
    def run(year, at, *names, signers=None):
        folder = corpus / "trusted-lists" / year
        signers = corpus / "trusted-lists" / (signers or year) / "lotl-signers.pem"
        if names:
            whole, folder = folder, tmp_path_factory.mktemp("lists")
            for name in names:
                (folder / name).symlink_to(whole / f"{name}.xml")
        found = update_trusted_lists(from_folder=folder, lotl_signers=signers, at=at, offline=True)
        return {
            status.country: (status.sequence, status.services, [e.code for e in status.errors])
            for status in found
            if status.outcome != "absent"
        }

    return run


def test_every_2019_list_verifies_but_the_damaged_ones(update):
    assert update("2019", "2019-09-10") == {
        "EU": (248, 0, ["list-signature-broken"]),
        "CZ": (77, 133, ["list-signature-broken", "list-unsigned", "list-malformed"]),
        "HU": (51, 262, []),
        "IT": (141, 363, []),
        "PL": (110, 102, []),
    }
    assert sum(status.state == "missing" for status in stored_trusted_lists()) == 27


def test_the_broken_2019_list_of_lists_stores_nothing(update):
    with pytest.raises(FileError, match="changed after signing"):
        update("2019", "2019-09-10", "eu-lotl_broken-sig", "PL")
    assert stored_trusted_lists() == []


def test_the_2026_lists_replace_those_of_2025_and_not_the_reverse(update):
    assert update("2026", "2025-09-01", "eu-lotl-old", "tsl-ee")["EE"][0] == 68
    result = update("2026", "2026-07-01")
    assert (result["EU"], result["BE"]) == ((388, 0, []), (81, 135, []))
    assert (result["EE"][0], result["EE"][2]) == (68, ["list-lapsed"])
    with pytest.raises(FileError, match="older than the stored edition 388"):
        update("2026", "2025-09-01", "eu-lotl-old")


def test_pivot_300_introduces_the_signer_of_pivot_335(update):
    with pytest.raises(FileError, match="no pivot"):
        update("2026", "2023-12-01", "eu-lotl-pivot-335")
    result = update("2026", "2023-12-01", "eu-lotl-pivot-335", "eu-lotl-pivot-300")
    assert result == {"EU": (335, 0, [])}


def test_the_signers_of_2019_lead_through_the_pivots_to_2026(update):
    with pytest.raises(FileError, match="no pivot"):
        update("2026", "2026-07-01", "eu-lotl", signers="2019")
    assert update("2026", "2026-07-01", signers="2019")["EU"] == (388, 0, [])
