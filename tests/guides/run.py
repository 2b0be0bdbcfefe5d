#!/usr/bin/env python3
"""Runs the guides' commands on the real programs, and expects the output that the guides show. It needs root.

A `console` block holds commands, each behind its host's name and `# `, and their output. A line of `...` stands for
any lines. Two comments steer it: `<!-- after FILE -->` runs another guide first, and `<!-- HOST# COMMAND -->` does what
the plant does meanwhile.
"""

import argparse
import os
import re
import shlex
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from lab import ENVIRONMENT, HOSTS, ROOT, Lab, run_isolated

GUIDES = ROOT / "docs" / "guides"
PATIENCE = 30
PROMPT = rf"^({'|'.join(HOSTS)})# "
# A gateway may need a moment before these show what has happened. They change nothing, so they can be run again.
QUESTIONS = re.compile(r"modbus-s (status|doctor|refusals|audit|points read|policy)|grep ")
# What differs from run to run: times, hashes, a link's source port, and counts of seconds.
VARYING = [
    r"\d{4}-?\d\d-?\d\dT[\d:.]+Z",
    r"\b[0-9a-f]{64}\b|\b[0-9a-f]{12}\b",
    r"(?<=\d:)[3-6]\d{4}\b",
    r"[-+]?[\d.]+ m?s\b",
    r"\b1h 59m( \d+s)?|\b2h\b",
]


@dataclass
class Step:
    host: str
    command: str
    # What the guide shows, or None for a step that it hides.
    output: str | None


def steps_of(guide: Path) -> list[Step]:
    steps = []
    pattern = r"<!-- after (\S+) -->|<!-- (\w+)# (.*?) -->|```console\n(.*?)```"
    for earlier, host, command, block in re.findall(pattern, guide.read_text(), re.DOTALL):
        if earlier:
            steps += steps_of(GUIDES / earlier)
        elif host:
            steps.append(Step(host, command, None))
        else:
            parts = re.split(PROMPT, block, flags=re.MULTILINE)
            assert parts[0] == "", f"{guide.name}: a block begins with no host's prompt: {parts[0]}"
            for host, text in zip(parts[1::2], parts[2::2], strict=True):
                command, output = re.split(r"(?<!\\)\n", text, maxsplit=1)
                steps.append(Step(host, command, output))
    return steps


def steady(text: str) -> str:
    """Returns a text without what differs from run to run."""
    text = re.sub("|".join(VARYING), "*", text)
    return "".join(" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip())


def matches(shown: str, printed: str) -> bool:
    lines = steady(shown).splitlines(keepends=True)
    pattern = "".join(r"(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
    return re.fullmatch(pattern, steady(printed)) is not None


def take(lab: Lab, step: Step, patience: float) -> str | None:
    """Runs a step. Returns what it printed, if that is not what the guide shows."""
    limit = time.monotonic() + patience
    while True:
        status, printed = lab.run(step.host, step.command, "y\n" * 9)
        printed = printed.replace("[y/N] ", "[y/N] y\n")
        is_right = status == 0 if step.output is None else matches(step.output, printed)
        if is_right and (status == 0 or step.output):
            return None
        if not QUESTIONS.match(step.command) or time.monotonic() > limit:
            return printed + (f"(exit status {status})\n" if status else "")
        time.sleep(0.2)


def check(lab: Lab, guide: Path, patience: float) -> bool:
    steps = steps_of(guide)
    assert steps, f"{guide.name} has no command"
    is_true = True
    for step in steps:
        printed = take(lab, step, patience)
        if printed is not None:
            print(f"{guide.name}: this prints something else:\n{step.host}# {step.command}\n{printed}")
            is_true = False
    print("ok" if is_true else "FAILED", guide.name, flush=True)
    return is_true


def keep_open(lab: Lab, doors: Path) -> None:
    """Writes a script for each host that runs a command there, and serves until it is interrupted."""
    doors.mkdir(parents=True, exist_ok=True)
    variables = [f"{name}={value}" for name, value in ENVIRONMENT.items()]
    own_pid = os.environ["LAB_PID"]
    for host in HOSTS:
        inside = ["nsenter", f"--pid=/proc/{own_pid}/ns/pid_for_children", f"--mount=/proc/{own_pid}/ns/mnt"]
        words = shlex.join([*inside, *lab.enter(host), "env", "-i", *variables])
        (doors / host).write_text(f'#!/bin/sh\nexec {words} bash -c "cd; ${{*:-exec bash}}"\n')
        (doors / host).chmod(0o755)
    print(f"Run a command with {doors}/HOST COMMAND. Ctrl-C takes the hosts down.", flush=True)
    while True:
        os.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guides", nargs="*", type=Path, default=sorted(GUIDES.glob("*.md")))
    parser.add_argument("--programs", type=Path, default=ROOT / "target" / "debug", help="the folder of the programs")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds to wait for an output")
    parser.add_argument("--open", type=Path, metavar="DIR", help="run no guide, and keep the hosts for trying by hand")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    options = [f"--programs={arguments.programs}", f"--patience={arguments.patience}"]
    if arguments.inside and arguments.open:
        keep_open(Lab(arguments.inside, arguments.programs), arguments.open)
    elif arguments.inside:
        is_true = check(Lab(arguments.inside, arguments.programs), arguments.guides[0], arguments.patience)
        sys.exit(0 if is_true else 1)
    elif arguments.open:
        run_isolated([*options, f"--open={arguments.open}"])
    else:
        results = [run_isolated([*options, str(guide)]) for guide in arguments.guides]
        sys.exit(0 if all(results) else 1)


main()
