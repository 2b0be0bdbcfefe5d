"""Checks vectors.json against protocol.md, with none of the gateways' code. Needs `cryptography`."""

import json
import struct
from hashlib import sha256
from pathlib import Path

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SIGNATURE_LENGTHS = {"none": 0, "ed25519": 64, "rsa": 256}


def with_length(part: bytes) -> bytes:
    return struct.pack(">H", len(part)) + part


def spki(key: ed25519.Ed25519PublicKey | rsa.RSAPublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def main() -> None:
    vectors = json.loads(Path(__file__).with_name("vectors.json").read_text())
    value, b = bytes.fromhex(vectors["a"]), bytes.fromhex(vectors["b"])
    client, server = (
        ed25519.Ed25519PrivateKey.from_private_bytes(bytes.fromhex(vectors[name]))
        for name in ("client_seed", "server_seed")
    )
    rsa_client = serialization.load_pem_public_key(vectors["rsa_client"].encode())
    assert isinstance(rsa_client, rsa.RSAPublicKey)

    for vector in vectors["frames"]:
        value = sha256(bytes(x ^ y for x, y in zip(value, b, strict=True))).digest()
        key = sha256(b"modbus-s key" + value).digest()
        syn = sha256(b"modbus-s syn" + key).digest()[:16]
        parties = [spki(rsa_client if vector["signature"] == "rsa" else client.public_key()), spki(server.public_key())]
        context = sha256(b"".join(map(with_length, [*parties, b"tank"])) + bytes([vector["direction"]])).digest()
        assert [part.hex() for part in (value, key, syn, context)] == [
            vector[name] for name in ("value", "key", "syn", "context")
        ]

        plain = struct.pack(">Q", vector["time"]) + bytes.fromhex(vector["pdu"])
        l1 = len(plain) + 16
        length = 3 + l1 + SIGNATURE_LENGTHS[vector["signature"]]
        header = syn + struct.pack(">BHHHBH", vector["level"], vector["tid"], vector["pid"], length, vector["unit"], l1)
        body = header + AESGCM(key).encrypt(bytes(12), plain, header)
        frame, message = bytes.fromhex(vector["frame"]), b"modbus-s frame" + context + body
        signature = frame[len(body) :]
        assert frame.startswith(body) and len(frame) == 23 + length
        if vector["signature"] == "rsa":
            rsa_client.verify(signature, message, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())
        elif vector["signature"] == "ed25519":
            assert signature == (client, server)[vector["direction"]].sign(message)
    print(f"{len(vectors['frames'])} frames confirmed")


main()
