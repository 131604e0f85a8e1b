"""Signers whose additions could fall short of what was asked, without a word."""

from datetime import timedelta

import pytest

from hsmsign import SignedAttributes, UsageError
from tests.support import forge
from tests.support.forge import DOCUMENT, validator, verdict


def test_one_key_adds_distinct_signatures_within_one_second(pki):
    pki.clock.set(pki.clock())
    signer = forge.signer(pki, key=pki.key(key_type="ed25519"))
    witnessed = signer.countersign(signer.countersign(signer.sign(DOCUMENT)))
    report = validator(pki).verify(signer.cosign(witnessed))
    everyone = [each for s in report.signatures for each in (s, *s.countersignatures)]
    assert all(everyone)
    assert len({each.claimed_time for each in everyone}) == 4


@pytest.mark.parametrize("level", ["B-LT", "B-LTA"])
def test_a_directly_trusted_signer_reaches_the_level_that_was_asked(level, pki):
    key = pki.key()
    trust = [key.certificate, *pki.trust]
    extended = forge.extender(pki, level, trust=trust).extend(forge.signature(key))
    assert verdict(pki, extended, trust=trust).level == level


@pytest.mark.parametrize(
    ("level", "days_left", "reason"),
    [("B-B", -1, "not valid now"), ("B-LT", 1, "needs the issuer")],
)
def test_an_attribute_certificate_that_cannot_hold_is_refused_before_signing(
    level, days_left, reason, pki
):
    key, end = pki.key(), pki.clock() + timedelta(days=days_left)
    certified = [pki.attribute_certificate(key.certificate, "urn:role:notary", not_after=end)]
    with pytest.raises(UsageError, match=reason):
        forge.signer(pki, level, key, attributes=SignedAttributes(attribute_certificates=certified))
