"""Checks vectors.json against protocol.md, with none of the gateways' code. Needs `cryptography`."""

import json
import struct
from datetime import datetime
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SIGNATURE_LENGTHS = {"none": 0, "ed25519": 64, "rsa": 256, "batch": 64}


def with_length(part: bytes) -> bytes:
    return struct.pack(">H", len(part)) + part


def spki(key: ed25519.Ed25519PublicKey | rsa.RSAPublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def batch_root(message: bytes, path: bytes) -> tuple[bytes, bytes]:
    """The root that a path leads to, and what is signed for it."""
    tree, (place,), blinding = path[:16], struct.unpack(">H", path[16:18]), path[18:34]
    siblings = [path[at : at + 32] for at in range(34, len(path), 32)]
    node = sha256(b"modbus-s leaf" + tree + struct.pack(">H", place) + blinding + message).digest()
    for level, sibling in enumerate(siblings, 1):
        pair = sibling + node if place % 2 else node + sibling
        place //= 2
        node = sha256(b"modbus-s node" + tree + struct.pack(">BH", level, place) + pair).digest()
    assert place == 0
    return node, b"modbus-s root" + tree + bytes([len(siblings)]) + node


def with_origin(time: str, hmi: str, pdu: str) -> bytes:
    address, port = hmi.split(":")
    milliseconds = round(datetime.fromisoformat(time).timestamp() * 1000)
    return struct.pack(">QB4sH", milliseconds, 4, ip_address(address).packed, int(port)) + bytes.fromhex(pdu)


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
        signature, path = frame[len(body) : 23 + length], frame[23 + length :]
        assert frame == body[:21] + struct.pack(">H", length + len(path)) + body[23:] + signature + path
        assert bool(path) == (vector["signature"] == "batch") and len(frame) == 23 + length + len(path)
        in_control = vector["level"] << 8 | vector["unit"]
        assert vector.get("channel", 0) == (in_control if vector["pid"] == 0xFFFF else vector["pid"] >> 3 & 0x7FF)
        if "origin" in vector:
            assert vector["pid"] & 0x4000 and with_origin(**vector["origin"]).hex() == vector["pdu"]
        if path:
            root, message = batch_root(message, path)
            assert root.hex() == vector["root"]
        if vector["signature"] == "rsa":
            rsa_client.verify(signature, message, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())
        elif vector["signature"] != "none":
            assert signature == (client, server)[vector["direction"]].sign(message)
    print(f"{len(vectors['frames'])} frames confirmed")


main()
