"""Keys under which one signature value fits every document, and which OpenSSL takes all the same.

A time-stamp covers the value alone, so such a key would lend one old time-stamp to any document.
"""

import os

from hsmsign.asn1 import tlv

_LARGEST_P, _LARGEST_Q = 2**4096, 2**256


def is_degenerate(kind: str, parameters: tlv.Node | None, value: bytes) -> bool:
    if kind == "dsa" and parameters:
        p, q, g = (field.integer() for field in parameters.fields(3)[:3])
        return not _is_dsa_key(p, q, g, tlv.read(value).integer())
    if kind == "ed25519":
        # The points of order 1, 2 and 4, and then those of order 8 (RFC 8032, 5.1).
        y = int.from_bytes(value[:32], "little") % 2**255
        return y * (y**2 - 1) * (121665 * y**4 - 121666 * (2 * y**2 - 1)) % (2**255 - 19) == 0
    if kind == "ed448":
        y = int.from_bytes(value[:56], "little")
        return y * (y**2 - 1) % (2**448 - 2**224 - 1) == 0
    return False


def _is_dsa_key(p: int, q: int, g: int, y: int) -> bool:
    """FIPS 186-4, A.2.2: both the generator and the key are of the prime order q."""
    if not (3 < q < _LARGEST_Q and q < p < _LARGEST_P and p % q == 1):
        return False
    return all(1 < each < p and pow(each, q, p) == 1 for each in (g, y)) and _is_prime(q)


def _is_prime(number: int) -> bool:
    """Miller-Rabin, with bases that whoever chose the number can't know."""
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    for _ in range(20):
        base = 2 + int.from_bytes(os.urandom(40)) % (number - 3)
        squares = [pow(base, (number - 1) >> twos, number)]
        for _ in range(twos - 1):
            squares.append(squares[-1] ** 2 % number)
        if squares[0] != 1 and number - 1 not in squares:
            return False
    return True
