"""Verifies an audit log of format 2 or 3 as audit.md describes it, with none of the gateways' code.

Usage: check_audit.py LOG SERVER_KEY...      Needs `cryptography`. Of a command's readable form it compares the
Level, unit, HMI and time, and for Modbus functions 6 and 16 the address and values.
"""

import json
import struct
import sys
from datetime import datetime
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils
from cryptography.hazmat.primitives.ciphers.aead import AESGCM


def require(holds: object, finding: str) -> None:
    if not holds:
        raise ValueError(finding)


def fingerprint(spki: bytes) -> str:
    return "sha256:" + sha256(spki).hexdigest()


def verify(spki: bytes, message: bytes, signature: bytes) -> None:
    key = serialization.load_der_public_key(spki)
    if isinstance(key, rsa.RSAPublicKey):
        key.verify(signature, message, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())
    elif isinstance(key, ec.EllipticCurvePublicKey):
        halves = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
        key.verify(utils.encode_dss_signature(*halves), message, ec.ECDSA(hashes.SHA256()))
    else:
        assert isinstance(key, ed25519.Ed25519PublicKey)
        key.verify(signature, message)


def batch_root(message: bytes, path: bytes) -> bytes:
    tree, place, siblings = path[:16], int.from_bytes(path[16:18]), path[34:]
    node = sha256(b"modbus-s leaf" + path[:34] + message).digest()
    for level, at in enumerate(range(0, len(siblings), 32), 1):
        pair = siblings[at : at + 32] + node if place % 2 else node + siblings[at : at + 32]
        place //= 2
        node = sha256(b"modbus-s node" + tree + struct.pack(">BH", level, place) + pair).digest()
    return b"modbus-s root" + tree + bytes([len(siblings) // 32]) + node


def check_request(record: dict[str, Any], client: bytes, server: bytes) -> bytes:
    """Returns the frame's Syn."""
    frame, key = (bytes.fromhex(record["proof"][name]) for name in ("frame", "frame_key"))
    syn, level, _, pid, _, unit, sealed = struct.unpack(">16sBHHHBH", frame[:26])
    public = serialization.load_der_public_key(client)
    end = 26 + sealed + (public.key_size // 8 if isinstance(public, rsa.RSAPublicKey) else 64)
    body = frame[:21] + struct.pack(">H", end - 23) + frame[23 : 26 + sealed]
    parts = (struct.pack(">H", len(part)) + part for part in (client, server, record["device"].encode()))
    message = b"modbus-s frame" + sha256(b"".join(parts) + b"\0").digest() + body
    verify(client, batch_root(message, frame[end:]) if frame[end:] else message, frame[26 + sealed : end])
    require(sha256(b"modbus-s syn" + key).digest()[:16] == syn, "the frame's key is another")
    pdu = AESGCM(key).decrypt(bytes(12), body[26:], body[:26])[8:]
    require((level, unit) == (record["level"], record["unit"]), "the Level or unit is another")
    if pid & 0x4000:
        time, length = int.from_bytes(pdu[:8]), {0: 0, 4: 6, 6: 18}[pdu[8]]
        hmi, pdu = pdu[9 : 9 + length], pdu[9 + length :]
        require(round(datetime.fromisoformat(record["client_time"]).timestamp() * 1000) == time, "the time is another")
        host, _, port = record.get("hmi", "").rpartition(":")
        require(hmi == (ip_address(host.strip("[]")).packed + int(port).to_bytes(2) if host else b""), "another HMI")
    if pid & 7 == 0 and pdu[0] in (6, 16):
        (access,) = record["accesses"]
        values = b"".join(value.to_bytes(4 if access.get("wide") else 2) for value in access["values"])
        require(
            (pdu[1:3], pdu[3 if pdu[0] == 6 else 6 :]) == (access["address"].to_bytes(2), values), "another command"
        )
    return bytes(syn)


class Log:
    def __init__(self, servers: dict[str, bytes]) -> None:
        self.servers = servers
        self.clients: dict[tuple[str, str], bytes] = {}
        self.head: tuple[int, str] | None = None
        self.signer = ""
        self.past: set[str] = set()
        self.link_keys: set[str] = set()
        self.covered: list[str] = []
        self.frames: set[bytes] = set()
        self.is_running = False
        self.reign_began = 0

    def open(self, record: dict[str, Any]) -> None:
        key, handover = record["server_key"], record.get("handover", {})
        require(
            record["format"] in (2, 3) and not record.get("altered"), "another format, or the log was found altered"
        )
        if handover.get("from") in self.servers:
            consent = bytes.fromhex(handover["consent"])
            place = f" after {handover['after']}" if "after" in handover else ""
            verify(self.servers[handover["from"]], f"modbus-s handover{key}{place}".encode(), consent)
        is_fresh = handover.get("after", self.reign_began) >= self.reign_began
        has_consent = self.signer == handover.get("from") and is_fresh
        require(key not in self.past or self.signer == key or has_consent, "a retired key signs again")
        if self.signer and key != self.signer:
            self.reign_began = record["seq"]
        if record.get("start") or self.signer not in (key, handover.get("from")):
            self.link_keys.clear()
        self.link_keys |= {key, handover.get("from", key)}
        self.past |= self.link_keys
        if "lost_key" in record and not record.get("start"):
            print(f"note: server key {record['lost_key']} could not hand over before record {record['seq']}")
            self.link_keys.add(record["lost_key"])
        self.signer, self.covered, self.is_running = key, [], True

    def check(self, line: bytes) -> None:
        record = json.loads(line)
        require(json.dumps(record, separators=(",", ":"), ensure_ascii=False).encode() == line, "another spelling")
        follows = self.head == (record["seq"] - 1, record["prev"]) if self.head else record.get("first_in_file")
        require(follows, "the chain breaks")
        self.head = record["seq"], sha256(line).hexdigest()
        if record["record"] == "open":
            self.open(record)
        require(self.is_running, "a record follows the stop")
        if self.covered:
            content = line.rpartition(b',"prev":')[0]
            require(sha256(content).hexdigest() == self.covered.pop(0) and list(record)[-1] == "prev", "not covered")
        else:
            unsigned = line.rpartition(b',"signature":')[0] + b"}"
            verify(self.servers[self.signer], b"modbus-s audit" + unsigned, bytes.fromhex(record["signature"]))
            self.covered = record.get("covers", [])
        self.is_running = not record.get("stop")
        if record["record"] == "client_key":
            spki = bytes.fromhex(record["key"])
            self.clients[record["client"], fingerprint(spki)] = spki
        if proof := record.get("proof"):
            require(proof["server_key"] in self.link_keys, "the command is of another key's time")
            client = self.clients[record["client"], proof["client_key"]]
            syn = check_request(record, client, self.servers[proof["server_key"]])
            require(syn not in self.frames, "a frame is recorded twice")
            self.frames.add(syn)


def main() -> None:
    der = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    keys = (serialization.load_pem_public_key(Path(name).read_bytes()).public_bytes(*der) for name in sys.argv[2:])
    log = Log({fingerprint(spki): spki for spki in keys})
    with open(sys.argv[1], "rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                log.check(line.removesuffix(b"\n"))
            except (ValueError, KeyError, InvalidSignature, InvalidTag) as finding:
                raise SystemExit(f"FAILED at line {number}: {finding!r}") from None
    if log.head is None:
        raise SystemExit("FAILED: the file holds no record")
    print(f"{len(log.frames)} commands confirmed, up to record {log.head[0]}")


main()
