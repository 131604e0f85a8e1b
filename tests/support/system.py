"""System packages that tests need. A missing one fails the test and says how to install it."""

import shutil
from pathlib import Path

import pytest


def missing(what, package):
    pytest.fail(f"{what} is missing: sudo apt-get install {package}", pytrace=False)


def program(name, package):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(name, package)


def installed_file(pattern, package):
    """The first file below /usr that matches a glob such as "lib/*/pkcs11/opensc-pkcs11.so"."""
    return next(iter(sorted(Path("/usr").glob(pattern))), None) or missing(pattern, package)
