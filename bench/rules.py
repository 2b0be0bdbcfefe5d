#!/usr/bin/env python3
"""Measures what a process rule adds to a write, before a PLC that answers at once and one that takes 5 ms."""

import os
import socket
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from compare import build

HOST = f"127.{os.getpid() % 250 + 1}.0.2"
ROLE = '[role.r]\nlevel = 1\nallow = [{ functions = 6 }]\n[client.c]\nkey = "c.pub"\nroles = "r"\n'
MAP = "name,address,type\nfree,holding:0,u16\none,holding:10,u16\ntwo,holding:20,u16\nlevel,input:4,u16\n"
RULES = """points.ruled = "map.csv"
limit = [
  { point = "ruled/one", max_step = 100 },
  { point = "ruled/two", max_step = 100, only_if = [{ point = "ruled/level", min = 1 }] },
]
"""
DEVICES = {"bare": 10_002, "ruled": 10_003}
# What is written: its title, its device, and its register.
CASES = [
    ("to a device without rules", "bare", 0),
    ("to a point without a rule", "ruled", 0),
    ("that needs one block", "ruled", 10),
    ("that needs two blocks", "ruled", 20),
]


def write_files(folder: Path) -> None:
    (folder / "map.csv").write_text(MAP)
    (folder / "policy.toml").write_text(RULES + ROLE)
    server = f'listen = "{HOST}:10001"\nkey = "s.key"\npolicy = "policy.toml"\n'
    client = f'key = "c.key"\n[site.s]\nserver = "{HOST}:10001"\nserver_key = "s.pub"\n'
    for device, port in DEVICES.items():
        server += f'[device.{device}]\naddress = "{HOST}:10000"\n'
        client += f'[[route]]\nlisten = "{HOST}:{port}"\nsite = "s"\ndevice = "{device}"\n'
    (folder / "server.toml").write_text(server)
    (folder / "client.toml").write_text(client)


def write(hmi: socket.socket, register: int) -> float:
    """Returns how many milliseconds one write takes."""
    request = bytes([0, 1, 0, 0, 0, 6, 1, 6, 0, register, 0, 7])
    began = time.perf_counter()
    hmi.sendall(request)
    if hmi.recv(64) != request:
        raise SystemExit(f"the write to register {register} was refused")
    return (time.perf_counter() - began) * 1000


def measure(programs: Path, delay: str, rounds: int) -> list[float]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def start(program: str, *arguments: str) -> subprocess.Popen[bytes]:
            quiet = subprocess.DEVNULL
            process = subprocess.Popen([programs / program, *arguments], cwd=folder, stdout=quiet, stderr=quiet)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        for name in "cs":
            start("modbus-s", "keygen", name, "--type", "ed25519").wait()
        write_files(folder)
        start("modbus-s", "sim", "--listen", f"{HOST}:10000", "--delay", delay)
        start("server-gw", "--config", "server.toml")
        start("client-gw", "--config", "client.toml")
        time.sleep(2)
        hmis = {
            device: stack.enter_context(socket.create_connection((HOST, port), 10, ("127.0.0.1", 0)))
            for device, port in DEVICES.items()
        }
        times = [[write(hmis[device], register) for _, device, register in CASES] for _ in range(rounds)]
        return [statistics.median(column) for column in zip(*times, strict=True)]


def main() -> None:
    programs = build()
    columns = [measure(programs, "0s", 3000), measure(programs, "5ms", 200)]
    print("| A write, p50 ms | PLC at once | PLC takes 5 ms |\n|---|--:|--:|")
    for (title, *_), quick, slow in zip(CASES, *columns, strict=True):
        print(f"| {title} | {quick:.2f} | {slow:.1f} |")


main()
