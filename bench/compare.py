#!/usr/bin/env python3
"""Runs `modbus-s bench` with HAProxy and stunnel pairs and a plain relay in the same rounds.

Needs haproxy, stunnel4, libmodbus-dev, openssl and a C compiler.
Further arguments go to `modbus-s bench`, such as: --rounds 20 --svg docs/latency.svg
"""

import json
import os
import socket
import statistics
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

    def rsa_rates(self, cores: int) -> tuple[float, float]:
        """Signatures and verifications a second."""
        printed = self.run(f"openssl speed -elapsed -seconds 1 -multi {cores} rsa2048").splitlines()
        columns = next(line for line in printed if "sign/s" in line).split()
        figures = next(line for line in printed if line.startswith("rsa") and "2048 bits" in line).split()[3:]
        return float(figures[columns.index("sign/s")]), float(figures[columns.index("verify/s")])


def print_goals(report: Figures, one_core: tuple[float, float], all_cores: float) -> None:
    paths = {path["name"]: path for path in report["paths"]}
    rsa, ed25519, polling = (paths[name] for name in ("RSA-2048, all signed", "Ed25519, all signed", "writes signed"))
    tunnel = min(paths[HAPROXY], paths[STUNNEL], key=lambda path: path["p50_us"])
    tunnel_rate = max(paths[name]["requests_per_second"] for name in (HAPROXY, STUNNEL))
    floor = paths[RELAY]["p50_us"] + sum(2e6 / rate for rate in one_core)
    memory = report["memory"]
    goals = [
        ("RSA, 1 HMI: median / (relay + 2 signatures + 2 verifications)", rsa["p50_us"] / floor, "<=", 1.15),
        ("RSA, 32 HMIs: share of what the cores can sign", rsa["requests_per_second"] * 2 / all_cores, ">=", 0.8),
        ("Ed25519, 1 HMI: median / better tunnel's", ed25519["p50_us"] / tunnel["p50_us"], "<=", 1.5),
        ("Polling, 1 HMI: median / better tunnel's", polling["p50_us"] / tunnel["p50_us"], "<=", 0.9),
        ("Polling, 1 HMI: p99 / that tunnel's", polling["p99_us"] / tunnel["p99_us"], "<=", 1),
        ("Polling, 32 HMIs: throughput / better tunnel's", polling["requests_per_second"] / tunnel_rate, ">=", 2),
        ("Idle daemon, MB", max(memory["idle_server_kb"], memory["idle_client_kb"]) / 1024, "<=", 10),
        ("Each further link, KB", max(memory["server_kb_per_link"], memory["client_kb_per_link"]), "<=", 64),
    ] + [
        (f"Median with {load} / without", paths[f"writes signed, {load}"]["p50_us"] / polling["p50_us"], "<=", 1.2)
        for load in ("1,000 idle links", "10,000 rules")
    ]
    print("| Goal | Measured | Bound | |\n|---|--:|--:|---|")
    for name, value, relation, bound in goals:
        is_met = value <= bound if relation == "<=" else value >= bound
        print(f"| {name} | {value:.2f} | {relation} {bound} | {'met' if is_met else 'MISSED'} |")


def print_figures(report: Figures) -> None:
    fields = ("p50_us", "p99_us", "p999_us", "added_us", "requests_per_second", "wire_bytes")
    print("| Path | p50 µs | p99 | p99.9 | Added | Requests/s | Bytes |\n|---|--:|--:|--:|--:|--:|--:|")
    for path in report["paths"]:
        cells = ("" if path[field] is None else f"{path[field]:,.0f}" for field in fields)
        print(f"| {path['name']} | {' | '.join(cells)} |")
    print()
    for path in (path for path in report["paths"] if path["stages_us"]):
        print(path["name"], "µs:", ", ".join(f"{stage} {cost:.2f}" for stage, cost in path["stages_us"].items()))
    print("Memory:", report["memory"])


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    bench = ["cargo", "run", "--quiet", "--release", "--locked", "--manifest-path", str(BENCH.parent / "Cargo.toml")]
    with ExitStack() as stack:
        rig = Rig(stack)
        plc, rivals = rig.rivals()
        bench += ["--", "bench", "--json", "--growth", "--hmis", "32", "--plc", f"127.0.0.1:{plc}"]
        bench += [f"--gateway={name}=127.0.0.1:{port}" for name, port in rivals.items()]
        bench += sys.argv[1:] + ([] if "--requests" in sys.argv else ["--requests", "1000"])
        report = json.loads(subprocess.run(bench, check=True, stdout=subprocess.PIPE).stdout)
        # Medians, since a shared machine's speed wanders.
        samples = [(*rig.rsa_rates(1), rig.rsa_rates(report["cores"])[0]) for _ in range(5)]
    signs, verifies, all_cores = (statistics.median(column) for column in zip(*samples, strict=True))
    one_core = (signs, verifies)
    print_figures(report)
    print(f"openssl speed: sign {1e6 / one_core[0]:.0f} µs, verify {1e6 / one_core[1]:.0f} µs;", end=" ")
    print(f"{all_cores:,.0f} signatures a second on {report['cores']} cores\n")
    print_goals(report, one_core, all_cores)


main()
