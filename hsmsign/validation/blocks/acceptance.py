"""The signer's optional claims: a signature policy, roles, and references to validation data."""

from contextlib import suppress

from hsmsign.cades import references, signature_policy
from hsmsign.cades.signer_attributes import SignerAttributes, read_signer_attributes
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto import x509
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import ServiceError
from hsmsign.pki.anchors import Purpose
from hsmsign.pki.attribute_certificate import AttributeCertificate
from hsmsign.text import counted
from hsmsign.times import readable
from hsmsign.validation.blocks import algorithms, certificates
from hsmsign.validation.blocks.endings import Holder, Subject, Use
from hsmsign.validation.blocks.links import Link
from hsmsign.validation.blocks.revocation import Check
from hsmsign.validation.blocks.revocation_data import check_issuing
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.report import Role
from hsmsign.validation.result import Result


def check_policy(
    context: ValidationContext, signer: SignerInfo, result: Result, *, demand: bool
) -> None:
    """`demand` applies the validator's own policy and its text, which bind signers alone."""
    wanted = context.policy.signature_policy if demand else None
    try:
        claim = signature_policy.read_claim(signer)
    except ValueError:
        claim = None
        result.warn("policy-unreadable", "the signature policy identifier can't be read")
    if wanted and (claim is None or claim.oid != wanted):
        found = f"the policy {claim.oid}" if claim and claim.oid else "no policy"
        message = f"the signature names {found}, and {wanted} is demanded"
        hint = "ask for a signature under that policy"
        result.indeterminate("SIG_CONSTRAINTS_FAILURE", "policy-demanded", message, hint)
    if claim is None:
        return
    name = f"the policy {claim.oid or 'that the context implies'}"
    result.note("policy-not-evaluated", f"signed under {name}; its own rules were not evaluated")
    for notice in claim.notices:
        result.note("policy-notice", f"the policy's notice: {notice}")
    given = context.policy.policy_document if demand else None
    documents = [given] if given is not None else signature_policy.stored_documents(signer)
    results = [claim.matches(document) for document in documents]
    if False in results:
        source = "--policy-file" if given is not None else "the stored policy"
        message = f"{source} is not the text of {name} that was signed: the hash differs"
        hint = "pass the right version of the policy with --policy-file"
        result.indeterminate("POLICY_PROCESSING_ERROR", "policy-hash-mismatch", message, hint)
    elif True in results:
        result.note("policy-hash-intact", f"the text of {name} has the signed hash")
    elif not claim.has_hash or claim.digest is None:
        result.warn("policy-hash-unknown", f"the signature has no usable hash of {name}")
    else:
        where = f"; the signature says that it is at {claim.uri}" if claim.uri else ""
        message = f"the text of {name} is not at hand, so its hash was not checked{where}"
        result.warn("policy-unavailable", message, "pass it with --policy-file")


def check_references(context: ValidationContext, signer: SignerInfo, result: Result) -> None:
    if missing := references.resolve(signer, context.material).missing:
        result.warn(
            "reference-unresolved",
            f"the file lacks the value of {counted(missing, 'reference')} to validation data",
            "keep that validation data beside the signature",
        )


def check_roles(
    context: ValidationContext,
    signer: SignerInfo,
    holder: Cert | None,
    proof: Proof,
    result: Result,
) -> tuple[tuple[Role, ...], list[Result]]:
    """The roles, and the validation of each attribute certificate. `holder` must be trusted."""
    try:
        found = read_signer_attributes(signer)
    except ValueError:
        found = SignerAttributes()
        result.warn("roles-unreadable", "the signer's attributes can't be read")
    roles = [Role(name) for name in found.claimed_roles]
    checks = []
    for certificate in found.certificates:
        checks.append(_validate_attribute_certificate(context, certificate, holder, proof))
        if problem := checks[-1].problem:
            message = f"{certificate} does not hold, so its roles are only claimed: "
            result.warn(
                "role-not-certified", message + problem.finding.message, problem.finding.hint
            )
        authority = None if problem else str(certificate.issuer)
        roles += (Role(name, authority) for name in certificate.roles)
    if found.assertions:
        result.warn("not-evaluated", "the signed assertions were not evaluated, and prove nothing")
    return tuple(roles), checks


def _validate_attribute_certificate(
    context: ValidationContext,
    certificate: AttributeCertificate,
    holder: Cert | None,
    proof: Proof,
) -> Result:
    """RFC 5755, 5."""
    result, moment = Result(), proof.time
    authorities = _authorities(context, certificate) if holder else []
    reason, hint = None, "ask the signer for a current attribute certificate"
    if holder is None:
        reason = "the signer's own certificate does not hold"
    elif not certificate.held_by(holder):
        reason = "it was issued to someone else"
    elif not certificate.not_before <= moment <= certificate.not_after:
        reason = f"it was not valid on {readable(moment)}"
    elif not certificate.understood:
        reason = "it has a critical extension that is not known"
    elif not authorities:
        reason = "no certificate at hand verifies its signature"
        hint = "pass the attribute authority's certificate with --chain"
    elif any(a.subject == holder.subject or a.key.der == holder.key.der for a in authorities):
        reason = "the signer issued it"
    if reason:
        result.indeterminate("SIG_CONSTRAINTS_FAILURE", "attribute-certificate", reason, hint)
        return result
    chains = (certificates.validate(context, a, Purpose.SIGNING, proof) for a in authorities[:8])
    chain = min(chains, key=lambda each: len(each.result.problems))
    result.include(chain.result)
    if isinstance(chain.link, Link) and not result.problems:
        # It does not name its authority's certificate, and so does not date it.
        check_issuing(context, chain.path[0], chain.link.above, proof, result)
    algorithms.check_signed(context, result, "it", certificate, chain.path[0].key, proof)
    if not result.problems and certificate.revocable and context.policy.revocation != "skip":
        assert chain.link is not None
        subject = Subject(Use.SIGNATURE, proof)
        Check(context, certificate, chain.link, Holder.SIGNER, subject).enforce(result)
    return result


def _authorities(context: ValidationContext, certificate: AttributeCertificate) -> list[Cert]:
    def signers() -> list[Cert]:
        anchors = context.policy.anchors(certificate.issuer, Purpose.SIGNING)
        named = [
            *(anchor.certificate for anchor in anchors),
            *context.pool.named(certificate.issuer),
        ]
        return [cert for cert in named if cert.may_sign and certificate.signed_by(cert.key)]

    for url in x509.access_urls(certificate.extensions, x509.CA_ISSUERS):
        if not signers():
            with suppress(ServiceError):
                context.pool.add(context.fetcher(url, trusted=False).issuers(url, context.since()))
    return signers()
