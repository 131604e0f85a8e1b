"""`openssl ts` and `openssl ocsp` behind a loopback HTTP front: services that we didn't write.

OpenSSL only reads and writes files here, and goes by the real clock.
"""

import base64
import subprocess
import threading
from pathlib import Path
from urllib.parse import unquote

from hsmsign.testing import Reply
from hsmsign.testing.soft_key import pem
from hsmsign.times import now
from tests.support.system import program

TSA_CONFIG = """
[tsa]
default_tsa = test
[test]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.pem
certs = ca.pem
signer_digest = sha256
default_policy = 2.999.2
digests = sha224, sha256, sha384, sha512, sha3-256, sha3-384, sha3-512
accuracy = secs:1
clock_precision_digits = 3
tsa_name = yes
ess_cert_id_alg = {ess_digest}
"""


class OpenSslServices:
    """Adds the two services to a `Pki`, below its CA. They stop when it does.

    `tsa` and `ocsp` are `Service` objects, and `key` makes a signer that only `ocsp` speaks for.
    """

    def __init__(self, pki, folder, ess_digest="sha256"):
        self._ca = pki.ca
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._index = {}
        self._lock = threading.Lock()
        pki.new_tsa("OpenSSL TSA").signer.save(self._folder / "tsa.pem")
        pki.ca.responder.save(self._folder / "responder.pem")
        (self._folder / "ca.pem").write_bytes(pem(pki.ca.certificate))
        (self._folder / "tsa.cnf").write_text(TSA_CONFIG.format(ess_digest=ess_digest))
        (self._folder / "serial").write_text("01\n")
        (self._folder / "index.attr").write_text("unique_subject = no\n")
        self.tsa = pki.services.add("openssl-tsa", self._time_stamp)
        self.ocsp = pki.services.add("openssl-ocsp", self._status)
        self.tsa_url, self.ocsp_url = self.tsa.url, self.ocsp.url

    def key(self, name="Test Signer", key_type="p256"):
        key = self._ca.key(name, key_type, ocsp=self.ocsp_url, crl=False)
        self._record(key.certificate, "V", "")
        return key

    def revoke(self, certificate, at=None):
        self._record(certificate, "R", f"{at or now():%y%m%d%H%M%SZ},keyCompromise")

    def _record(self, certificate, state, revoked):
        number = certificate.serial_number
        serial = number.to_bytes((number.bit_length() + 7) // 8).hex().upper()
        expiry = f"{certificate.not_valid_after_utc:%y%m%d%H%M%SZ}"
        self._index[serial] = f"{state}\t{expiry}\t{revoked}\t{serial}\tunknown\t/CN={serial}\n"

    def _time_stamp(self, request):
        line = "ts -reply -config tsa.cnf -queryfile in -out out"
        return self._run(line, request.body, "application/timestamp-reply")

    def _status(self, request):
        line = "ocsp -index index -CA ca.pem -rsigner responder.pem -ndays 1 -reqin in -respout out"
        body = request.body or base64.b64decode(unquote(request.path[1:]))
        return self._run(line, body, "application/ocsp-response")

    def _run(self, line, body, content_type):
        with self._lock:
            (self._folder / "index").write_text("".join(self._index.values()))
            (self._folder / "in").write_bytes(body)
            command = [program("openssl", "openssl"), *line.split()]
            done = subprocess.run(command, cwd=self._folder, capture_output=True)
            if done.returncode:
                return Reply(done.stderr, 500)
            return Reply((self._folder / "out").read_bytes(), 200, {"Content-Type": content_type})
