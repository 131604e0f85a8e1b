"""The certificates that travel with a new signature."""

from collections.abc import Callable, Sequence

from hsmsign.crypto.x509 import Cert
from hsmsign.limits import PATH_LENGTH

Fetch = Callable[[str], Sequence[Cert]]


def above(certificate: Cert, known: Sequence[Cert], fetch: Fetch | None = None) -> list[Cert]:
    """The issuers of a certificate, from `known`, and with `fetch` from its issuer URLs."""
    path = [certificate]
    while len(path) < PATH_LENGTH.most and not path[-1].self_signed:
        top = path[-1]
        issuers = [cert for cert in known if cert not in path and cert.issued(top)]
        for url in top.issuer_urls[:3] if fetch else ():
            if fetch and not issuers:
                issuers = [cert for cert in fetch(url) if cert not in path and cert.issued(top)]
        if not issuers:
            break
        path.append(max(issuers, key=lambda cert: (cert.self_signed, cert.not_after)))
    return path[1:]
