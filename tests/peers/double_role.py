"""Gives a certificate's extension ...802.2 the role's number, and signs it again.

Usage: double_role.py CERTIFICATE CA_KEY
"""

import ssl
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

ROLE_ARC = bytes.fromhex("2b0601040183890c8622")

path = Path(sys.argv[1])
certificate = x509.load_pem_x509_certificate(path.read_bytes())
key = serialization.load_pem_private_key(Path(sys.argv[2]).read_bytes(), None)
assert isinstance(key, ec.EllipticCurvePrivateKey)
signed = certificate.tbs_certificate_bytes.replace(ROLE_ARC + b"\x02", ROLE_ARC + b"\x01")
assert signed.count(ROLE_ARC + b"\x01") == 2
# ECDSA signatures vary in length, and only one of the old length leaves the framing as it is.
signatures = (key.sign(signed, ec.ECDSA(hashes.SHA256())) for _ in range(100_000))
signature = next(found for found in signatures if len(found) == len(certificate.signature))
encoded = certificate.public_bytes(serialization.Encoding.DER)
encoded = encoded.replace(certificate.tbs_certificate_bytes, signed).replace(certificate.signature, signature)
path.write_text(ssl.DER_cert_to_PEM_cert(encoded))
