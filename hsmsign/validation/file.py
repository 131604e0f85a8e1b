"""Validating a whole file: every layer, from the outside in."""

from dataclasses import dataclass, replace

from hsmsign.cms.content import Content
from hsmsign.cms.envelope import Envelope, layers
from hsmsign.crypto import digests
from hsmsign.errors import FileError
from hsmsign.validation.bare_stamps import judge_stamps
from hsmsign.validation.layer import content_key, judge_layer, read_layer
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.proofs import FILE
from hsmsign.validation.report import Document, Report, SignatureReport, worst
from hsmsign.validation.run import Run


@dataclass(frozen=True)
class Examined:
    report: Report
    document: Content | None
    """The innermost content that came with the file."""


def examine(run: Run, envelope: Envelope, given: Content | None, file: str | None) -> Examined:
    """`given` is the document of a detached signature, or the one that is expected inside."""
    shared = policy_notes(run)
    envelopes = _layers(envelope, shared)
    carried = [each.content for each in envelopes if each.content]
    # With an attached signature, any other document that was offered must be the same one.
    offered = [given] if given and envelopes[-1].content else []
    mismatch = any(not _is_among(content, carried) for content in offered) or any(
        each.message_parts and not any(_is_among(p, carried) for p in each.message_parts)
        for each in envelopes
        if each.body.content
    )
    if mismatch:
        message = "the document that came beside the signature is not the one inside it"
        hint = "hsmsign extract writes the document that was signed"
        shared.fail("HASH_FAILURE", "content-differs", message, hint)

    signatures: list[SignatureReport] = []
    holders: tuple[bytes, ...] = (FILE,)
    for layer, each in enumerate(envelopes):
        content = each.content or given
        signatures += _judge(run, each, content, layer, holders, shared)
        holders += (content_key(layer),)
    if mismatch:
        signatures = [replace(report, digest_intact=False) for report in signatures]

    report = Report(
        file=file,
        indication=worst([*(each.indication for each in signatures), shared.indication]),
        signatures=tuple(signatures),
        validation_time=run.at,
        revocation=run.policy.revocation,
        findings=shared.findings,
        document=_document(envelopes[-1].content, given, file),
    )
    return Examined(report, carried[-1] if carried else None)


def _judge(
    run: Run,
    envelope: Envelope,
    content: Content | None,
    layer: int,
    holders: tuple[bytes, ...],
    shared: Outcome,
) -> list[SignatureReport]:
    if envelope.is_time_stamp:
        try:
            return [judge_stamps(run, envelope.body, content, layer, holders, shared)]
        except ValueError as cause:
            message, hint = f"the time-stamp can't be read: {cause}", "ask for the file again"
            shared.fail("FORMAT_FAILURE", "malformed", message, hint)
            return []
    signers = read_layer(run, envelope.signature, content, holders)
    return [judged.report for judged in judge_layer(run, signers, layer, shared)]


def policy_notes(run: Run) -> Outcome:
    outcome, policy = Outcome(), run.policy
    if policy.revocation == "skip":
        message = "revocation was not checked"
        outcome.warn("revocation-skipped", message, "leave out --revocation skip to check it")
    elif policy.revocation == "if-available":
        outcome.note("revocation-optional", "revocation was checked only where data was at hand")
    for code, message in policy.lists.warnings(run.at) if policy.lists else ():
        outcome.warn(code, message, "run hsmsign trust update")
    return outcome


def _layers(envelope: Envelope, shared: Outcome) -> list[Envelope]:
    found = []
    try:
        for each in layers(envelope):
            found.append(each)
            _note_packaging(each, shared)
    except FileError as failure:
        if failure.code not in ("malformed", "truncated"):
            raise
        message = "the signed content is itself a signature, and that one is damaged"
        shared.doubt("FORMAT_FAILURE", "inner-signature-damaged", message, failure.hint)
    return found


def _note_packaging(envelope: Envelope, shared: Outcome) -> None:
    if envelope.wrappings:
        kinds = ", then ".join(wrapping.kind for wrapping in envelope.wrappings)
        shared.note("wrapped", f"the signature was read from text: {kinds}")
    if any(wrapping.surrounded for wrapping in envelope.wrappings):
        shared.warn("unsigned-text", "the text around the PEM block is not signed")
    if trailing := envelope.stored.size - envelope.end:
        if envelope.only_padding_trails:
            shared.note("padding", f"{trailing:,} bytes of padding follow the signature")
        else:
            message = f"{trailing:,} unsigned bytes follow the signature"
            shared.warn("unsigned-bytes", message, "rely only on what hsmsign extract writes")
    if not envelope.is_time_stamp and not envelope.signature.signers:
        message = "the file has no signer"
        hint = "it may be a bundle of certificates; ask for the signed file"
        shared.fail("FORMAT_FAILURE", "no-signers", message, hint)


def _is_among(offered: Content, carried: list[Content]) -> bool:
    wanted = list(offered.known) if not offered.readable else [digests.SHA256]
    return bool(wanted) and any(
        all(offered.digest(digest) == content.digest(digest) for digest in wanted)
        for content in carried
    )


def _document(inside: Content | None, given: Content | None, file: str | None) -> Document | None:
    content = inside or given
    if content is None or not content.known:
        return None
    digest = max(content.known, key=lambda known: (known is digests.SHA256, known.size))
    if inside:
        name = document_name(file) if file else None
    else:
        name = None if content.name.startswith("the ") else content.name
    return Document(name, content.size, digest.name, content.known[digest].hex())


def document_name(signature: str) -> str | None:
    """X for X.p7m, X.p7m.p7m and the like; None where the name doesn't tell."""
    name = signature
    while name.lower().endswith(_SUFFIXES):
        name = name.rpartition(".")[0]
    return name if name != signature and not name.endswith(("/", "\\")) and name else None


_SUFFIXES = (".p7m", ".p7s", ".pkcs7", ".cms", ".sig", ".csig", ".tsd", ".pem", ".b64", ".eml")
