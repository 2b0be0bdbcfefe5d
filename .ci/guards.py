#!/usr/bin/env python3
"""Takes each security check out of a copy of the tree, and expects the named test to fail.

Usage: guards.py [PART_OF_A_FILE_NAME]
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPY = ROOT / "target" / "guards"
FRAME, CHECKS, DECIDE = "shared/src/frame.rs", "server-gw/src/checks.rs", "policy/src/decide.rs"

# The file, the guard, what stands in for it, and part of the test's name.
GUARDS = [
    (FRAME, "Syn(*syn) != expected", "false", "a_replay_has_no_effect"),
    (FRAME, "if sender.verify(&context.message(signed), signature)", "if true", "a_sound_seal"),
    (FRAME, "mode == SignMode::All && self", "false && self", "never_passes_unsigned"),
    (FRAME, ".map_err(|_| Fault::Seal)?", ".ok()", "of_an_unsigned_frame"),
    ("shared/src/handshake/pinning.rs", "self.0.contains(spki)", "true", "a_wrong_key"),
    (CHECKS, "!signed && ", "false && ", "never_passes_unsigned"),
    (CHECKS, "self.now >= request.deadline", "false", "a_held_back_request"),
    (CHECKS, "header.pid != dialect.pid()", "false", "a_sound_seal"),
    (DECIDE, "client.roles.get(&level)", "client.roles.values().next()", "cannot_claim_another_level"),
    (DECIDE, "network.contains(origin.address)", "true", "the_papers_eight_rows"),
    (DECIDE, "self.macs.as_ref().is_some_and", "false && self.macs.as_ref().is_some_and", "a_mac_binding"),
    (DECIDE, "if units.contains(unit.0)", "if true", "whitelist_refusals"),
    (DECIDE, "if self.monitored {", "if true {", "a_read_only_role"),
    (DECIDE, "end >= rest.last", "true", "area_rules_hold"),
    (DECIDE, "if account.complete", "if true", "area_rules_hold"),
    (DECIDE, ".and_then(|()| self.check_limits(account))", "", "no_way_round"),
    (DECIDE, ".and_then(|()| self.check_rate(account, meter))", "", "write_rate_is_capped"),
    ("policy/src/rule.rs", "self.nodes.contains(to.node)", "true", "as_a_relay"),
    ("policy/src/selector.rs", "!operation.is_opaque()", "true", "needs_its_own_grant"),
    ("protocols/src/modbus/request.rs", "fields.finish()?;", "", "hidden_inside_a_reads_length"),
    ("server-gw/src/device/line.rs", "(now >= request.deadline)", "(false)", "expires_in_the_queue"),
    ("server-gw/src/device/mod.rs", "record > cleared", "false", "cannot_be_written"),
    (
        "server-gw/src/dispatch.rs",
        "job.approved.check_again(&mut checks)",
        "Ok::<_, Box<Refused>>(())",
        "applies_to_queued",
    ),
    ("shared/src/handshake/hello.rs", "self.id == other.id", "false", "on_a_replaced_link"),
    ("protocols/src/modbus/request.rs", "(data.len() == 2)", "true", "an_echo_request"),
    ("protocols/src/s7/mod.rs", "request::subscribes(request)", "false", "ends_with_its_grant"),
    ("server-gw/src/audit/writer.rs", "self.unconfirmed.contains(last)", "true", "never_vouches"),
    (
        "server-gw/src/session/link.rs",
        "is_none_or(|(owner, _)| owner != name)",
        "is_some_and(|_| false)",
        "a_revoked_client",
    ),
    ("client-gw/src/gateway.rs", "route.admits(peer.ip())", "true", "only_hmis_in_allow_from"),
]


def passes(arguments: list[str]) -> bool:
    command = ["cargo", "test", "--locked", "--test", "plant", *arguments]
    environment = os.environ | {"CARGO_TARGET_DIR": str(COPY / "target")}
    return subprocess.run(command, cwd=COPY, env=environment, capture_output=True).returncode == 0


def main() -> None:
    shutil.copytree(
        ROOT, COPY, ignore=shutil.ignore_patterns("target", ".*"), dirs_exist_ok=True, copy_function=shutil.copy
    )
    unnoticed = 0
    for name, guard, stand_in, test in (row for row in GUARDS if "".join(sys.argv[1:2]) in row[0]):
        source = (ROOT / name).read_text()
        assert source.count(guard) == 1 and passes([test]), f"{name}: `{guard}` has moved, or its test fails"
        (COPY / name).write_text(source.replace(guard, stand_in))
        assert passes(["--no-run"]), f"{name}: it does not compile without `{guard}`"
        is_unnoticed = passes([test])
        (COPY / name).write_text(source)
        unnoticed += is_unnoticed
        print("UNNOTICED" if is_unnoticed else "noticed", name, guard, flush=True)
    sys.exit(min(unnoticed, 1))


main()
