#!/usr/bin/env python3
"""Runs `modbus-s bench` with HAProxy and stunnel pairs and a plain relay in the same rounds.

Needs haproxy, stunnel4, softhsm2, opensc, libmodbus-dev, openssl, a C compiler, and modbus-proxy from PyPI.
With PROGRAMS set to a folder, it measures the programs there instead of building them.
Further arguments go to `modbus-s bench`, such as: --rounds 20 --svg docs/latency.svg
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

BENCH = Path(__file__).resolve().parent
RELAY, HAPROXY, STUNNEL = "plain two-hop relay", "HAProxy pair", "stunnel pair"
Figures = dict[str, Any]


class Rig:
    """Servers on loopback that end with the run."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def run(self, command: str) -> str:
        return subprocess.run(command.split(), cwd=self.folder, check=True, capture_output=True, text=True).stdout

    def serve(self, command: str, config: str = "") -> int:
        """Starts a server on a free port, which stands for PORT in the command and its configuration."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port: int = probe.getsockname()[1]
        (self.folder / f"{port}.conf").write_text(config.replace("PORT", str(port)))
        server = subprocess.Popen(command.replace("PORT", str(port)).split(), cwd=self.folder, stdout=subprocess.PIPE)
        self.stack.callback(server.wait)
        self.stack.callback(server.kill)
        for _ in range(1000):
            with socket.socket() as visitor:
                if visitor.connect_ex(("127.0.0.1", port)) == 0:
                    return port
            time.sleep(0.01)
        raise SystemExit(f"`{command}` did not start")

    def haproxy(self, bind: str, to: int, server: str) -> int:
        timeouts = "".join(f" timeout {what} 1m\n" for what in ("connect", "client", "server"))
        section = f"listen hop\n bind 127.0.0.1:PORT {bind}\n server next 127.0.0.1:{to} {server}\n"
        return self.serve("haproxy -q -db -f PORT.conf", f"defaults\n mode tcp\n{timeouts}{section}")

    def stunnel(self, own: str, peer: str, to: int) -> int:
        options = "foreground = quiet\nsyslog = no\ndebug = 0\nsocket = l:TCP_NODELAY=1\nsocket = r:TCP_NODELAY=1\n"
        hop = f"accept = 127.0.0.1:PORT\nconnect = 127.0.0.1:{to}\nclient = {'yes' if own == 'near' else 'no'}\n"
        trust = f"cert = {own}.pem\nCAfile = {peer}.crt\nverifyPeer = yes\n"
        return self.serve("stunnel4 PORT.conf", f"{options}[hop]\n{hop}{trust}")

    def rivals(self) -> tuple[int, dict[str, int]]:
        """The PLC's port, and the port of each other way to it."""
        for program in ("plc", "relay"):
            (self.folder / f"{program}.c").write_bytes((BENCH / f"{program}.c").read_bytes())
            self.run(f"cc -O2 {program}.c -o {program} -lmodbus")
        for end in ("near", "far"):
            self.run(f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={end} -keyout {end}.key -out {end}.crt")
            both = "".join((self.folder / f"{end}.{part}").read_text() for part in ("crt", "key"))
            (self.folder / f"{end}.pem").write_text(both)
        plc = self.serve("./plc tcp 127.0.0.1 PORT")
        # HAProxy sets TCP_NODELAY by itself.
        far = self.haproxy("ssl crt far.pem ca-file near.crt verify required", plc, "")
        return plc, {
            RELAY: self.serve(f"./relay PORT {self.serve(f'./relay PORT {plc}')}"),
            HAPROXY: self.haproxy("", far, "ssl crt near.pem ca-file far.crt verify required"),
            STUNNEL: self.stunnel("near", "far", self.stunnel("far", "near", plc)),
        }

    def slow_token(self, programs: Path, plc: int) -> int:
        """A pair whose keys are in a token that takes 100 ms a signature."""
        self.run(f"{BENCH.parent}/tests/peers/make_token rsa:2048 plant hmi")
        os.environ["SOFTHSM2_CONF"] = "softhsm.conf"
        uri = "pkcs11:token=plant;object={}?module-path=token.so&pin-source=file:pin".format
        for name in ("plant", "hmi"):
            self.run(f"{programs}/modbus-s keygen {name} --from {uri(name)}")
        (self.folder / "token.delay").write_text("100")
        return self.pair(programs, plc, uri("plant"), uri("hmi"), "all")

    def pair(self, programs: Path, plc: int, server_key: str, client_key: str, sign: str) -> int:
        """Two gateways, whose public keys are plant.pub and hmi.pub."""
        role = '[role.a]\nlevel = 1\nallow = [{ functions = 3 }]\n[client.a]\nkey = "hmi.pub"\nroles = "a"'
        (self.folder / "policy.toml").write_text(role)
        device = f'[device.plc]\naddress = "127.0.0.1:{plc}"\nin_flight = 32'
        config = f'listen = "127.0.0.1:PORT"\nkey = "{server_key}"\npolicy = "policy.toml"\nsign = "{sign}"\n{device}'
        server = self.serve(f"{programs}/server-gw --config PORT.conf", config)
        route = f'listen = "127.0.0.1:PORT"\nserver = "127.0.0.1:{server}"\nserver_key = "plant.pub"\ndevice = "plc"'
        return self.serve(f"{programs}/client-gw --config PORT.conf", f'key = "{client_key}"\n[[route]]\n{route}')


def print_ratios(report: Figures, token: Figures) -> None:
    paths = {path["name"]: path for path in report["paths"]}
    rsa, ed25519, polling = (paths[name] for name in ("RSA-2048, all signed", "Ed25519, all signed", "writes signed"))
    tunnel = min(paths[HAPROXY], paths[STUNNEL], key=lambda path: path["p50_us"])

    def of_tunnel(path: Figures, hmis: str) -> float:
        return float(path["loads"][hmis] / max(paths[name]["loads"][hmis] for name in (HAPROXY, STUNNEL)))

    def of_floor(path: Figures) -> float:
        stages = path["stages_us"]
        return float(path["p50_us"] / (polling["p50_us"] + 2 * stages["sign"] + 2 * stages["signature"]))

    ratios = [
        ("RSA, 32 HMIs: throughput / better tunnel's", of_tunnel(rsa, "32")),
        ("RSA, 32 devices: the same", of_tunnel(paths["RSA-2048, all signed, 32 devices"], "32")),
        ("RSA, 256 HMIs: the same", of_tunnel(rsa, "256")),
        ("Ed25519, 32 HMIs: the same", of_tunnel(ed25519, "32")),
        ("Writes signed, 32 HMIs: the same", of_tunnel(polling, "32")),
        ("RSA, 1 HMI: median / (unsigned read + 2 signatures + 2 verifications)", of_floor(rsa)),
        ("Ed25519, 1 HMI: the same", of_floor(ed25519)),
        ("Writes signed, 1 HMI: median / better tunnel's", polling["p50_us"] / tunnel["p50_us"]),
        ("Writes signed, 1 HMI: p99 / that tunnel's", polling["p99_us"] / tunnel["p99_us"]),
        ("Slow token: throughput of 32 HMIs / of one", token["loads"]["32"] * token["p50_us"] / 1e6),
    ] + [
        (f"Median with {load} / without", paths[f"writes signed, {load}"]["p50_us"] / polling["p50_us"])
        for load in ("1,000 idle links", "10,000 rules")
    ]
    print("| Ratio | |\n|---|--:|")
    for name, value in ratios:
        print(f"| {name} | {value:.2f} |")


def print_figures(report: Figures) -> None:
    fields = ("p50_us", "p99_us", "p999_us", "added_us", "32", "256", "wire_bytes")
    print("| Path | p50 µs | p99 | p99.9 | Added | Reads/s, 32 HMIs | 256 HMIs | Bytes |\n|---|" + "--:|" * len(fields))
    for path in report["paths"]:
        figures = path | path["loads"]
        cells = ("" if figures.get(field) is None else f"{figures[field]:,.0f}" for field in fields)
        print(f"| {path['name']} | {' | '.join(cells)} |")
    print()
    for path in (path for path in report["paths"] if path["stages_us"]):
        print(path["name"], "µs:", ", ".join(f"{stage} {cost:.2f}" for stage, cost in path["stages_us"].items()))
    print("Memory:", report["memory"])


def print_sharing(report: Figures) -> None:
    direct = report["paths"][0]["loads"]
    print("| A PLC that takes 20 ms | p50 ms | Reads/s, 8 HMIs | Times direct | 32 HMIs | Times direct |")
    print("|---|" + "--:|" * 5)
    for path in report["paths"]:
        loads = (f"{path['loads'][hmis]:.0f} | {path['loads'][hmis] / direct[hmis]:.1f}" for hmis in ("8", "32"))
        print(f"| {path['name']} | {path['p50_us'] / 1000:.1f} | {' | '.join(loads)} |")


def bench(programs: Path, *arguments: str) -> Figures:
    command = [str(programs / "modbus-s"), "bench", "--json", *arguments]
    figures: Figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return figures


def build() -> Path:
    """Returns the folder with the programs to measure."""
    if "PROGRAMS" in os.environ:
        return Path(os.environ["PROGRAMS"]).resolve()
    subprocess.run(["cargo", "build", "--quiet", "--release", "--locked"], cwd=BENCH.parent, check=True)
    return BENCH.parent / "target" / "release"


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    programs = build()
    with ExitStack() as stack:
        rig = Rig(stack)
        plc, rivals = rig.rivals()
        gateways = [f"--gateway={name}=127.0.0.1:{port}" for name, port in rivals.items()]
        given = sys.argv[1:] + ([] if "--requests" in sys.argv else ["--requests", "1000"])
        report = bench(programs, "--hmis=32", "--growth", "--crowd=256", f"--plc=127.0.0.1:{plc}", *gateways, *given)
        gateway = f"--gateway=slow token=127.0.0.1:{rig.slow_token(programs, plc)}"
        short = ["--hmis=32", "--rounds=1", "--requests=10"]
        token = bench(programs, f"--direct=127.0.0.1:{plc}", gateway, *short)["paths"][1]
        slow = rig.serve(f"{programs}/modbus-s sim --listen 127.0.0.1:PORT --delay 20ms")
        proxy = rig.serve(f"modbus-proxy --bind 127.0.0.1:PORT --modbus tcp://127.0.0.1:{slow}")
        beside = [f"--plc=127.0.0.1:{slow}", f"--gateway=modbus-proxy=127.0.0.1:{proxy}"]
        sharing = bench(programs, "--slow-plc", "--rounds=5", *beside)
    report["paths"].append(token)
    print_figures(report)
    print()
    print_ratios(report, token)
    print()
    print_sharing(sharing)


if __name__ == "__main__":
    main()
