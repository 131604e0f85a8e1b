"""The cost of validating, and how it grows with what a file holds."""

from contextlib import closing
from datetime import timedelta
from functools import partial

from benchmarks.figures import Growth, at_most, compared
from benchmarks.measuring import allocated, best_of, cpu_each, in_turns
from benchmarks.rig import DOCUMENT, KEY_TYPES
from benchmarks.rivals import Floor, PyHanko
from hsmsign import Extender, Signer, Validator
from hsmsign.testing import Pki


def one_signature(rig):
    """Validator.verify, against pyHanko, Bouncy Castle and the floor"""
    for name, key_type in KEY_TYPES.items():
        ours, python, bouncy, floor = _contest(rig, rig.holder(key_type))
        work = f"`Validator.verify`, {name}"
        yield compared(work, ours, "pyHanko", python, must=at_most(0.25))
        yield compared(work, ours, rig.bouncy_castle.name, bouncy, aim=at_most(1))
        yield compared(work, ours, "one check of a signature value", floor)


def _contest(rig, holder):
    rounds, count = 31, 40
    signer, java = Signer(holder.key, detached=True), rig.bouncy_castle
    validator = Validator([holder.root.certificate], offline=True, revocation="skip")
    floor = Floor(rig.session, holder)
    # Each round has a document of its own, and hsmsign never meets a signature twice.
    documents = [number.to_bytes(4) + DOCUMENT[4:] for number in range(rounds * count)]
    pairs = [(signer.sign(document), document) for document in documents]
    batches = (pairs[at : at + count] for at in range(0, len(pairs), count))
    signature, document = pairs[0]
    java.verify(holder, document, [signature], 10_000)
    with closing(PyHanko(rig.session, holder)) as pyhanko:
        return in_turns(
            rounds,
            lambda: cpu_each(lambda pair: validator.verify(*pair), next(batches)),
            partial(cpu_each, lambda pair: pyhanko.verify(*pair), pairs[:10]),
            partial(java.verify, holder, document, [signature], count),
            partial(cpu_each, floor.verify, [floor.sign(None)] * count),
        )


def archived(rig):
    """offline validation of B-LTA signatures"""
    pki = rig.pki
    signer = Signer(pki.key(), level="B-LTA", tsa=pki.tsa_url, trust=pki.trust)
    signatures = [signer.sign(DOCUMENT) for _ in range(331)]
    validator = Validator(pki.trust, offline=True)
    yield _many("10 B-LTA signatures, offline", validator, signatures, 10, rounds=2)


def new_signers(rig):
    """validation with a new signer each time"""
    keys = (rig.pki.key(f"Test Signer {number}") for number in range(3301))
    signatures = [Signer(key).sign(DOCUMENT) for key in keys]
    yield _many("100 B-B signatures, each by a new signer", _lenient(rig.pki), signatures, 100, 2)


def _many(work, validator, signatures, count, rounds):
    """No signature is used twice, so that no cache has met it."""
    unused = iter(signatures)
    _forget_certificates()

    def seconds(number):
        return number * cpu_each(validator.verify, [next(unused) for _ in range(number)])

    seconds(1)
    small, large = partial(seconds, count), partial(seconds, 10 * count)
    return Growth(work, best_of(rounds, small, large), (allocated(small), allocated(large)))


def _forget_certificates():
    """Signing in this process has parsed them, which a receiver would have to do itself."""
    from hsmsign.crypto import names, x509

    x509.parse_certificate.cache_clear()
    names.name.cache_clear()


def large_crl(rig):
    """a whole hsmsign verify process with a CRL of 100,000 entries"""
    pki, costs = rig.pki, []
    revoked = pki.clock() - timedelta(days=1)
    with rig.scratch() as folder:
        (folder / "signature").write_bytes(Signer(pki.key()).sign(DOCUMENT))
        (folder / "root.crl").write_bytes(pki.root.crl())
        crls = ("--crl", "root.crl", "--crl", "ca.crl")
        verify = partial(rig.hsmsign, "verify", "signature", "--offline", *rig.trust, *crls)
        for count in (100_000, 1_000_000):
            (folder / "ca.crl").write_bytes(_crl(pki.ca, count, revoked))
            costs += best_of(2, partial(verify, cwd=folder))
    _, times, memories = zip(*costs, strict=True)
    yield Growth("`hsmsign verify` with a CRL of 100,000 entries", times, memories)


def _crl(authority, count, revoked):
    """The sandbox's CRL with its one entry multiplied, which is quicker than building each."""
    from hsmsign.asn1 import der, tlv
    from hsmsign.testing.soft_key import usual_algorithm

    serial = 1 << 126
    body, algorithm, _ = tlv.parse(
        authority.crl(entries=[(serial, revoked, "superseded")])
    ).fields()
    *before, entries, extensions = body.fields()
    head, _, tail = entries.value.partition(serial.to_bytes(16))
    listed = b"".join(head + (serial + number).to_bytes(16) + tail for number in range(count))
    signed = der.sequence(*(field.raw for field in before), der.sequence(listed), extensions.raw)
    value = authority.signer.sign(signed, usual_algorithm(authority.signer.private_key))
    return der.sequence(signed, algorithm.raw, der.bits(value))


def crowded(rig):
    """one file with many signers, certificates or archive time-stamps"""
    with rig.scratch() as folder, Pki(folder) as pki:
        cases = {
            "10 signers": (_cosigned, 10, _lenient(pki)),
            "100 spare certificates": (_with_spares, 100, _lenient(pki)),
            "5 archive time-stamps": (_renewed, 5, Validator(pki.trust, offline=True)),
        }
        for what, (make, count, validator) in cases.items():
            sizes = [partial(_cold, validator, make(pki, n)) for n in (count, 10 * count)]
            yield Growth(f"One file with {what}", best_of(5, *sizes), [*map(allocated, sizes)])


def _cold(validator, signature):
    _forget_certificates()
    return cpu_each(validator.verify, [signature])


def _cosigned(pki, count):
    signature = Signer(pki.key()).sign(DOCUMENT)
    for number in range(1, count):
        signature = Signer(pki.key(f"Test Signer {number}")).cosign(signature)
    return signature


def _with_spares(pki, count):
    from hsmsign.cms.signed_data import SignedData

    spares = [pki.key(f"Test Spare {number}").certificate_der for number in range(count)]
    signed = SignedData.parse(Signer(pki.key()).sign(DOCUMENT))
    return signed.adding(certificates=spares).encode()


def _renewed(pki, count):
    signature = Signer(pki.key(), level="B-LTA", tsa=pki.tsa_url, trust=pki.trust).sign(DOCUMENT)
    extender = Extender(tsa=pki.tsa_url, trust=pki.trust)
    for _ in range(1, count):
        signature = extender.extend(signature)
    return signature


def _lenient(pki):
    return Validator(pki.trust, offline=True, revocation="skip")
