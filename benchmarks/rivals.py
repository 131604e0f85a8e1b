"""The floor, pyHanko and Bouncy Castle, each set up once and then only asked to work."""

import asyncio
import hashlib
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pkcs11
from asn1crypto import cms, x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from cryptography.hazmat.primitives.serialization import load_der_public_key

_JARS = [f"/usr/share/java/{name}.jar" for name in ("bcprov", "bcpkix", "bcutil")]
_SHA256_INFO = bytes.fromhex("3031300d060960864801650304020105000420")


def open_session(sandbox, folder):
    """python-pkcs11 initialises a module itself, so it gets its own copy, on the same token."""
    module = shutil.copy(sandbox.module, folder / "python-pkcs11.so")
    return pkcs11.lib(str(module)).get_token(token_label=sandbox.label).open(user_pin=sandbox.pin)


class Floor:
    """The token's raw signature over a digest that is ready, and one check of it."""

    def __init__(self, session, holder):
        self._private = session.get_key(pkcs11.ObjectClass.PRIVATE_KEY, label=holder.label)
        self._public = load_der_public_key(holder.key.public_key)
        self._digest = hashlib.sha256().digest()
        self._is_rsa = isinstance(self._public, rsa.RSAPublicKey)
        prehashed = utils.Prehashed(hashes.SHA256())
        self._scheme = (padding.PKCS1v15(), prehashed) if self._is_rsa else (ec.ECDSA(prehashed),)

    def sign(self, _):
        if self._is_rsa:
            block = _SHA256_INFO + self._digest
            value = self._private.sign(block, mechanism=pkcs11.Mechanism.RSA_PKCS)
        else:
            plain = self._private.sign(self._digest, mechanism=pkcs11.Mechanism.ECDSA)
            r, s = int.from_bytes(plain[:32]), int.from_bytes(plain[32:])
            value = utils.encode_dss_signature(r, s)
        return self.verify(value)

    def verify(self, value):
        self._public.verify(value, self._digest, *self._scheme)
        return value


class PyHanko:
    def __init__(self, session, holder):
        with warnings.catch_warnings(action="ignore"):
            from pyhanko.sign.pkcs11 import PKCS11Signer
            from pyhanko_certvalidator import ValidationContext

        self._signer = PKCS11Signer(
            session,
            signing_cert=x509.Certificate.load(holder.key.certificate.der),
            key_label=holder.label,
            use_raw_mechanism=holder.label.startswith("p"),  # SoftHSM has no other ECDSA
        )
        root = x509.Certificate.load(holder.root.signer.certificate_der)
        self._context = ValidationContext(trust_roots=[root], allow_fetching=False)
        self._loop = asyncio.new_event_loop()

    def close(self):
        self._loop.close()

    def sign(self, document):
        signing = self._signer.async_sign_general_data(document, "sha256", use_cades=True)
        return self._loop.run_until_complete(signing).dump()

    def verify(self, signature, document):
        from pyhanko.sign.validation.generic_cms import async_validate_detached_cms

        signed = cms.ContentInfo.load(signature)["content"]
        validation = async_validate_detached_cms(document, signed, self._context)
        return self._loop.run_until_complete(validation).bottom_line


class BouncyCastle:
    """One JVM that stays warm. BouncyCastle.java lists its commands."""

    def __init__(self, sandbox, folder):
        settings = folder / "sunpkcs11.cfg"
        settings.write_text(f'name = bench\nlibrary = "{sandbox.module}"\nslotListIndex = 0\n')
        source = Path(__file__).with_name("BouncyCastle.java")
        command = ["java", "-XX:+UseSerialGC", "-cp", os.pathsep.join(_JARS), source, settings]
        self._jvm = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.name = f"Bouncy Castle {self._ask('version')}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._jvm.communicate()

    def sign(self, holder, document, count):
        """CPU seconds for each signature."""
        return float(self._ask("sign", count, document.hex(), holder.label))

    def verify(self, holder, document, signatures, passes=1):
        root = holder.root.signer.certificate_der
        encoded = (each.hex() for each in (document, root, *signatures))
        return float(self._ask("verify", passes, *encoded))

    def _ask(self, *words):
        print(*words, file=self._jvm.stdin, flush=True)
        return self._jvm.stdout.readline().strip() or sys.exit("Bouncy Castle failed")
