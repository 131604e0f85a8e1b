"""The one place where an archive gets time-stamps. It stays in the process that leads the run."""

import threading
from collections.abc import Iterable

from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert
from hsmsign.signing import refusals
from hsmsign.signing.augmenter import Augmenter, Services
from hsmsign.validation.signature import Judged
from hsmsign.validation.validator import Validator


class Stamper(Augmenter):
    """Adds archive time-stamps, and counts every token that it gets."""

    def __init__(self, tsa: Services, validator: Validator, digest: Digest | None) -> None:
        super().__init__(None, tsa, validator, digest)
        self.used = 0
        self._counting = threading.Lock()

    def token(self, digest: Digest, imprint: bytes, known: Iterable[Cert] = ()) -> TimeStampToken:
        token = super().token(digest, imprint, known)
        with self._counting:
            self.used += 1
        return token

    def cost(self, signer: Judged) -> int:
        """The time-stamps that renewing a signer takes. Raises if it can't be renewed in place."""
        refusals.check_reachable(signer, self._level_for(signer))
        return 1 + self._needs_stamp(signer)
