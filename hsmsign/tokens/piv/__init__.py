"""Keys on a PIV card, through PC/SC and with no PKCS#11 module.

From the bottom up: `pcsc` carries bytes, `apdu` makes commands of any length from them,
`session` is the PIV commands, `cards` finds a card, and `login` and `key` sign with it.
"""

from hsmsign.tokens.piv.key import PivKey, open_piv_key

__all__ = ["PivKey", "open_piv_key"]
