#!/usr/bin/env python3
"""Checks every property of the models, and that each fails when its defence is taken out.

Needs spin, a C compiler and Verifpal: cargo install --locked --ignore-rust-version verifpal@1.6.7
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).resolve().parent
# The defence, the edits that take it out, and the properties that must then fail.
Sabotage = tuple[str, dict[str, str], list[str]]

LINK: list[Sabotage] = [
    (
        "a frame's key tells nothing of the next",
        {"k2 = HASH(key_label, v2)": "k2 = HASH(k1)", "l2 = HASH(key_label, w2)": "l2 = HASH(l1)"},
        ["read", "sealed2"],
    ),
    ("the signature", {"_ = SIGNVERIF": "// _ = SIGNVERIF"}, ["sealed1"]),
    (
        "new seeds for every link",
        {"generates a, b, c, d": "knows private a, b, c, d, channel", "next_read, channel": "next_read"},
        ["sealed1", "sealed2", "reply"],
    ),
    ("every frame steps the chain", {"HASH(v2, b)": "HASH(v1, b)", "HASH(w2, sb)": "HASH(w1, sb)"}, ["sealed3"]),
    ("a chain for each direction", {"HASH(sc, sd), sd": "w1, sb", "HASH(c, d), d": "v1, b"}, ["reply"]),
    ("the seal covers the channel", {"), channel))": "), zero))"}, ["channel"]),
    ("secret seeds", {"generates command": "leaks c, d\n\tgenerates command"}, ["value"]),
]
PROOF: list[Sabotage] = [
    ("the root's signature", {"_ = SIGNVERIF": "// _ = SIGNVERIF"}, ["sealed"]),
    ("the leaf holds the sealed part", {"device, syn, sealed))": "device, syn))"}, ["sealed"]),
    ("the context names the device", {"frame_label, device, syn": "frame_label, syn"}, ["device"]),
    ("Syn commits to the key", {"_ = ASSERT(syn, HASH(syn_label, key))?": ""}, ["key"]),
    ("blinded leaves", {"right, other_blinding,": "right,"}, ["guess"]),
]
ORDER: list[Sabotage] = [
    ("the chain", {"(n == taken[l])": "true"}, ["at_most_once", "in_order_at_one_server"]),
    ("nothing is sent again", {"WAITS(c) -> told[c] = unknown": "WAITS(c) -> send(c)"}, ["at_most_once"]),
    ("deadlines", {"now < deadline[NEXT(l)]": "true"}, ["never_after_its_timeout"]),
    ("a link ends its predecessors", {"is_open[i] = false": "skip"}, ["in_order_at_one_server"]),
    ("a retired link is drained", {"is_retiring && IS_DRAINED": "is_retiring"}, ["in_order_unless_told"]),
    ("a retired channel is drained", {"IS_DRAINED && is_retiring": "is_retiring"}, ["in_order_at_one_server"]),
]


def run(folder: str, command: str) -> str:
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True)
    if done.returncode != 0:
        raise SystemExit(f"`{command}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def symbolic(sessions: int) -> Callable[[str, str, list[str]], dict[str, bool]]:
    def check(folder: str, text: str, _: list[str]) -> dict[str, bool]:
        Path(folder, "model.vp").write_text(text)
        output = run(folder, f"verifpal verify model.vp --sessions {sessions} --result-code")
        names = re.findall(r"^\t\w+\? (?:.*?: )?(\w+)", text, re.MULTILINE)
        verdicts = [digit == "0" for digit in output.split()[-1][1::2]]
        if all(verdicts) and "truncated" in output:
            raise SystemExit(f"the search was not complete:\n{output}")
        return dict(zip(names, verdicts, strict=True))

    return check


def exhaustive(folder: str, text: str, wanted: list[str]) -> dict[str, bool]:
    Path(folder, "model.pml").write_text(text)
    run(folder, "spin -a model.pml")
    run(folder, "cc -O1 -DSAFETY -w -o pan pan.c")
    verdicts = {}
    for name in wanted or re.findall(r"^ltl (\w+)", text, re.MULTILINE):
        output = run(folder, f"./pan -N {name}")
        verdicts[name] = "errors: 0" in output
        if verdicts[name] and re.search("too small|not completed", output):
            raise SystemExit(f"the search was not complete:\n{output}")
    return verdicts


def main() -> None:
    surprises = 0
    # An auditor finds a doubled record by its Syn, which no single session can express.
    models = [("link.vp", symbolic(2), LINK), ("proof.vp", symbolic(1), PROOF), ("order.pml", exhaustive, ORDER)]
    with tempfile.TemporaryDirectory() as folder:
        for name, check, sabotages in models:
            original = (HERE / name).read_text()
            for claim, holds in check(folder, original, []).items():
                print(f"{name}: {claim} {'holds' if holds else 'FAILS'}", flush=True)
                surprises += not holds
            for defence, edits, claims in sabotages:
                text = original
                for old, new in edits.items():
                    assert old in text, f"{name} no longer has `{old}`"
                    text = text.replace(old, new)
                verdicts = check(folder, text, claims)
                for claim in claims:
                    result = "STILL HOLDS" if verdicts[claim] else "fails, as it must"
                    print(f"{name}: without `{defence}`, {claim} {result}", flush=True)
                    surprises += verdicts[claim]
    sys.exit(min(surprises, 1))


main()
