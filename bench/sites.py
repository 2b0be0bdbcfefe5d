#!/usr/bin/env python3
"""Measures one client gateway with many sites that dial in: its memory, and its return to service after a restart.

Usage: sites.py [SITES [KEY_TYPE]]
Each site is a server gateway of its own on loopback, with its own key. A thousand take about 3 GB of memory.
"""

import json
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from compare import build

HOST = f"127.{os.getpid() % 250 + 1}.0.1"
PLC, PORT_FOR_SITES, FIRST_ROUTE = 10_000, 10_001, 11_000
READ = bytes.fromhex("0001 0000 0006 01 03 0000 0001")
POLICY = '[role.r]\nlevel = 1\nallow = [{ functions = 3 }]\n[client.c]\nkey = "c.pub"\nroles = "r"\n'


def write_files(folder: Path, sites: int) -> None:
    (folder / "policy.toml").write_text(POLICY)
    client = f'key = "c.key"\nevents = "c.jsonl"\nlisten_for_sites = "{HOST}:{PORT_FOR_SITES}"\n'
    for site in range(sites):
        (folder / f"s{site}.toml").write_text(
            f'name = "s{site}"\nconnect_to = "{HOST}:{PORT_FOR_SITES}"\nkey = "s{site}.key"\npolicy = "policy.toml"\n'
            f'[device.plc]\naddress = "{HOST}:{PLC}"\nconnect = "on-demand"\n'
        )
        client += f'[site.s{site}]\nserver_key = "s{site}.pub"\n'
        client += f'[[route]]\nlisten = "{HOST}:{FIRST_ROUTE + site}"\nsite = "s{site}"\ndevice = "plc"\n'
    (folder / "client.toml").write_text(client)


def await_links(programs: Path, folder: Path, sites: int) -> None:
    command = [str(programs / "modbus-s"), "status", "--json", "--config", "client.toml"]
    for _ in range(1200):
        printed = subprocess.run(command, cwd=folder, capture_output=True, check=False).stdout
        if printed and sum(link["up"] for link in json.loads(printed)["links"]) == sites:
            return
        time.sleep(0.1)
    raise SystemExit("not all sites have dialled in")


def read_from_each(sites: int) -> None:
    for site in range(sites):
        with socket.create_connection((HOST, FIRST_ROUTE + site), 10, ("127.0.0.1", 0)) as hmi:
            hmi.sendall(READ)
            if hmi.recv(64)[7] != 3:
                raise SystemExit(f"site {site} does not serve")


def main() -> None:
    sites = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    key_type = sys.argv[2] if len(sys.argv) > 2 else "rsa2048"
    programs = build()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def start(program: str, *arguments: str) -> subprocess.Popen[bytes]:
            quiet = subprocess.DEVNULL
            process = subprocess.Popen([programs / program, *arguments], cwd=folder, stdout=quiet, stderr=quiet)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def make_key(name: str) -> int:
            return start("modbus-s", "keygen", name, "--type", key_type).wait()

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            if any(pool.map(make_key, ["c", *(f"s{site}" for site in range(sites))])):
                raise SystemExit("a key could not be made")
        write_files(folder, sites)
        start("modbus-s", "sim", "--listen", f"{HOST}:{PLC}")
        client = start("client-gw", "--config", "client.toml")
        for site in range(sites):
            start("server-gw", "--config", f"s{site}.toml")
        await_links(programs, folder, sites)
        print("| Restart | All serve after, s | Resident, MB |\n|---|--:|--:|")
        for restart in range(1, 4):
            time.sleep(10)
            client.terminate()
            client.wait()
            began = time.monotonic()
            client = start("client-gw", "--config", "client.toml")
            await_links(programs, folder, sites)
            took = time.monotonic() - began
            read_from_each(sites)
            resident = Path(f"/proc/{client.pid}/status").read_text().split("VmRSS:")[1].split()[0]
            print(f"| {restart} | {took:.1f} | {int(resident) / 1000:.0f} |", flush=True)


main()
