"""A signature's attributes, as Bouncy Castle decodes them."""

from collections import defaultdict

from tests.support import bouncy_castle


def by_bouncy_castle(signature):
    """The values under each key that java/Attributes.java prints. Octets are hexadecimal."""
    found = defaultdict(list)
    for line in bouncy_castle.run("Attributes", signature).splitlines():
        key, _, value = line.partition("=")
        found[key].append(value)
    return found
