"""Three programs that we didn't write, as judges of a signature.

`judge.accepts(signature, content, root)` takes bytes or paths. `content` may be None for an
attached signature, and must otherwise equal what is attached. `root` is a PEM file, and `at`
the time at which certificates must be valid. No judge checks revocation or archive time-stamps.
"""

import asyncio
import subprocess
import tempfile
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from asn1crypto import cms, pem, x509

from hsmsign.crypto import digests
from tests.support import bouncy_castle
from tests.support.system import program


@dataclass(frozen=True)
class Verdict:
    """True when the judge accepts. `reason` is what it said."""

    accepted: bool
    reason: str

    def __bool__(self):
        return self.accepted


class Judge:
    name = ""

    def __repr__(self):
        return self.name

    def knows(self, key_type, digest="sha256", pss=False):
        """Whether it can verify a signature by this type of key, such as "p256" or "ed448"."""
        return self._knows(key_type.lower(), digests.named(digest or "sha256").name, pss)

    def accepts(self, signature, content, root, at=None):
        content = None if content is None else _read(content)
        return self._judge(_read(signature), content, _read(root), at or datetime.now(UTC))


class OpenSsl(Judge):
    """Judges every signer, but no countersignature or time-stamp."""

    name = "OpenSSL"

    def _knows(self, key_type, digest, pss):
        # OpenSSL 3.0 has no EdDSA in CMS.
        return not key_type.startswith("ed")

    def _judge(self, signature, content, root, at):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "signature").write_bytes(signature)
            (folder / "root").write_bytes(root)
            line = "cms -verify -cades -binary -inform DER -in signature -out out -purpose any"
            line += f" -CAfile root -no-CApath -no-CAstore -attime {int(at.timestamp())}"
            if content is not None and _is_detached(signature):
                (folder / "content").write_bytes(content)
                line += " -content content"
            command = [program("openssl", "openssl"), *line.split()]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode == 0 and content not in (None, (folder / "out").read_bytes()):
                return Verdict(False, "the attached content differs")
            return Verdict(done.returncode == 0, done.stderr.strip())


class BouncyCastle(Judge):
    """Judges every signer, countersignature and signature time-stamp, and counts them."""

    name = "Bouncy Castle"

    def _knows(self, key_type, digest, pss):
        return True

    def _judge(self, signature, content, root, at):
        given, seconds = "" if content is None else "1", str(int(at.timestamp()))
        try:
            said = bouncy_castle.run("Verify", signature, given, content or b"", root, seconds)
        except bouncy_castle.Refused as refusal:
            return Verdict(False, str(refusal))
        return Verdict(True, said)


class PyHanko(Judge):
    """Judges a signature with one signer, up to B-T."""

    name = "pyHanko"

    def _knows(self, key_type, digest, pss):
        # It lacks the identifiers of RSA PKCS#1 v1.5 with SHA-3.
        return pss or not (key_type.startswith("rsa") and digest.startswith("sha3-"))

    def _judge(self, signature, content, root, at):
        with warnings.catch_warnings(action="ignore"):
            from pyhanko.sign.validation import KeyUsageConstraints
            from pyhanko.sign.validation.generic_cms import async_validate_detached_cms
            from pyhanko_certvalidator import ValidationContext

        roots = [x509.Certificate.load(der) for _, _, der in pem.unarmor(root, multiple=True)]
        usage = KeyUsageConstraints(key_usage={"digital_signature", "non_repudiation"})
        try:
            signed = cms.ContentInfo.load(signature)["content"]
            context = ValidationContext(trust_roots=roots, moment=at, allow_fetching=False)
            if not _is_detached(signature):
                inside = signed["encap_content_info"]
                if content not in (None, bytes(inside["content"])):
                    return Verdict(False, "the attached content differs")
                # Only pyHanko's call for detached signatures looks at the time-stamp.
                content, inside["content"] = bytes(inside["content"]), None
            validation = async_validate_detached_cms(
                content, signed, context, key_usage_settings=usage
            )
            status = asyncio.run(validation)
        except Exception as refusal:  # on damaged input it raises errors of many kinds
            return Verdict(False, repr(refusal))
        return Verdict(status.bottom_line, status.summary())


OPENSSL, BOUNCY_CASTLE, PYHANKO = JUDGES = (OpenSsl(), BouncyCastle(), PyHanko())


def _read(source):
    return source if isinstance(source, bytes) else Path(source).read_bytes()


def _is_detached(signature):
    try:
        return not cms.ContentInfo.load(signature)["content"]["encap_content_info"][
            "content"
        ].dump()
    except (ValueError, TypeError, KeyError):
        return False
