#!/usr/bin/env python3
"""Measures today's gateways and another build's side by side, in the same rounds.

Usage: against.py FOLDER_WITH_THE_OTHER_PROGRAMS [ARGUMENTS OF `modbus-s bench`...]
Needs libmodbus-dev and a C compiler.
"""

import sys
from contextlib import ExitStack
from pathlib import Path

from compare import BENCH, Rig, bench, build

MODES = {
    "RSA-2048, all signed": ("rsa2048", "all"),
    "Ed25519, all signed": ("ed25519", "all"),
    "writes signed": ("rsa2048", "writes"),
}


def main() -> None:
    builds = {"today": build(), "other": Path(sys.argv[1]).resolve()}
    with ExitStack() as stack:
        rig = Rig(stack)
        rig.run(f"cc -O2 {BENCH}/plc.c -o plc -lmodbus")
        plc = rig.serve("./plc tcp 127.0.0.1 PORT")
        gateways = []
        for mode, (key_type, sign) in MODES.items():
            rig = Rig(stack)
            for name in ("plant", "hmi"):
                rig.run(f"{builds['other']}/modbus-s keygen {name} --type {key_type}")
            for label, programs in builds.items():
                port = rig.pair(programs, plc, "plant.key", "hmi.key", sign)
                gateways.append(f"--gateway={label} {mode}=127.0.0.1:{port}")
        load = ["--hmis=32", "--crowd=256", "--requests=1000"]
        report = bench(builds["today"], f"--direct=127.0.0.1:{plc}", *gateways, *load, *sys.argv[2:])
    paths = {path["name"]: path | path["loads"] for path in report["paths"]}
    print("| Today / other | p50 µs | Reads/s, 32 HMIs | 256 HMIs |\n|---|--:|--:|--:|")
    for mode in MODES:
        today, other = paths[f"today {mode}"], paths[f"other {mode}"]
        cells = (
            f"{today[key]:,.0f} / {other[key]:,.0f} = {today[key] / other[key]:.3f}" for key in ("p50_us", "32", "256")
        )
        print(f"| {mode} | {' | '.join(cells)} |")


main()
