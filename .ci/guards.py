#!/usr/bin/env python3
"""Takes each security check out of a copy of the tree, and expects the named test to fail.

Usage: guards.py [PART_OF_A_FILE_OR_TEST_NAME...]
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPY = ROOT / "target" / "guards"
FRAME, CHECKS, DECIDE = "shared/src/wire/frame.rs", "server-gw/src/checks.rs", "policy/src/decide.rs"
SENDING, BUS = "server-gw/src/device/sending.rs", "server-gw/src/device/discipline/by_turn.rs"
BATCH, SIMULATION = "shared/src/wire/batch.rs", "simulation:nothing_is_let_through"
DEVICE, CABLE = "server-gw/src/device/", "simulation:right_on_a_cable"
ECHO, STATION = "protocols/src/framing/echo.rs", "protocols/src/framing/rtu_station.rs"
CONVERSATION, PAIRING = "shared/src/hmi/conversation.rs", "shared/src/hmi/pairing.rs"
LINE, SERVER_KEYS = DEVICE + "line/mod.rs", "audit/src/server_keys.rs"


EXAMINE, TURNS, RULES = "policy/src/examine.rs", DEVICE + "turns.rs", "simulation:no_step_or_interlock"
ENDINGS, STOPS = DEVICE + "turn_endings.rs", DEVICE + "stops.rs"

# The file, the guard, what stands in for it, and part of the test's name: after its program's, if that is not `plant`.
GUARDS = [
    (FRAME, "Syn(*syn) != expected", "false", "a_replay_has_no_effect"),
    (FRAME, "if batch::verify(sender, &context.message(signed), proof)", "if true", "a_sound_seal"),
    (FRAME, "mode == SignMode::All && self", "false && self", "never_passes_unsigned"),
    (FRAME, ".map_err(|_| Fault::Seal)?", ".ok()", "of_an_unsigned_frame"),
    ("shared/src/handshake/pinning.rs", "self.0.contains(spki)", "true", "a_wrong_key"),
    (CHECKS, "!signed && ", "false && ", "never_passes_unsigned"),
    (CHECKS, "self.now >= request.deadline", "false", "a_held_back_request"),
    (CHECKS, "header.pid != channel.pid(sender.protocol.dialect().pid())", "false", "a_sound_seal"),
    (DECIDE, "client.roles.get(&level)", "client.roles.values().next()", "cannot_claim_another_level"),
    (DECIDE, "network.contains(origin.address)", "true", "the_papers_eight_rows"),
    (DECIDE, "origin.mac.is_none_or(|mac| !macs.contains(&mac))", "macs.is_empty()", "a_mac_binding"),
    (DECIDE, "if units.contains(unit.0)", "if true", "whitelist_refusals"),
    (DECIDE, "Err(denial) if self.monitored", "Err(denial) if true", "a_read_only_role"),
    (DECIDE, "end >= rest.last", "true", "area_rules_hold"),
    (DECIDE, "(_) if account.complete", "(_) if true", "area_rules_hold"),
    (DECIDE, "examination.check_limits(self.unit, account)", "Ok(())", "no_way_round"),
    (DECIDE, "examination.check_role(self.unit, account)?;", "", "write_rate_is_capped"),
    ("policy/src/rule.rs", "self.nodes.contains(to.node)", "true", "as_a_relay"),
    ("policy/src/selector.rs", "!operation.is_opaque()", "true", "needs_its_own_grant"),
    ("protocols/src/modbus/request.rs", "fields.finish()?;", "", "hidden_inside_a_reads_length"),
    (SENDING, "if now < request.deadline", "if true", "expires_in_the_queue"),
    ("server-gw/src/device/job.rs", "record > cleared", "false", "that_meets_a_full_disk"),
    (
        "server-gw/src/dispatch.rs",
        "job.approved.check_again(checks, state)",
        "Ok::<_, Box<Refused>>(())",
        "applies_to_queued",
    ),
    ("shared/src/handshake/hello.rs", "self.id == other.id", "false", "on_a_replaced_link"),
    ("protocols/src/modbus/request.rs", "if data.len() == 2 {", "if true {", "an_echo_request"),
    ("protocols/src/s7/mod.rs", "request::subscribes(request)", "false", "ends_with_its_grant"),
    (
        "server-gw/src/session/link/mod.rs",
        "is_none_or(|(owner, _)| owner != name)",
        "is_some_and(|_| false)",
        "a_revoked_client",
    ),
    ("client-gw/src/gateway.rs", "route.admits(peer.ip())", "true", "only_hmis_in_allow_from"),
    (EXAMINE, "account.complete", "true", "a_limit_holds_for_bytes"),
    ("protocols/src/region.rs", "Self::S7Instance(block) => Self::S7Block(block),", "", "a_limit_holds_for_bytes"),
    ("protocols/src/region.rs", "Self::FinsExtended(_) => Self::FinsCurrentBank,", "", "a_limit_holds_against"),
    ("policy/src/load.rs", "if is_revoked {", "if false {", "revoke_ends"),
    ("policy/src/model.rs", "client.roles.remove(&grant.level);", "", "does_not_outlive_its_role"),
    ("server-gw/src/grants.rs", "running.or(past).unwrap_or(Duration::MAX)", "Duration::MAX", "the_clock_back"),
    ("daemon/src/control/socket.rs", "|peer| users.contains(&peer.uid())", "|_| true", "another_user"),
    (BATCH, "key.verify_repeated(&root, signature)", "true", "another_frames_path"),
    (BATCH, ".chain_update(blinding).chain_update(message)", ".chain_update(blinding)", "batch:a_path_serves_no"),
    ("keys/src/public.rs", " && its_signature == signature", "", "batch:no_bit_of_a_batched"),
    ("audit/src/chain.rs", "if content == Hash::of_content(line)", "if true", "tampering:without_a_key"),
    (SERVER_KEYS, "self.link_keys.contains(fingerprint)", "true", "tampering:key"),
    ("audit/src/proof.rs", "hmi != request.hmi || time != request.client_time", "false", "tampering:puts_words"),
    ("audit/src/writer.rs", "altered: self.owed.altered", "altered: false", "never_vouches"),
    # By way of `Instant`, since the test's false clock reaches only what goes through libc.
    (
        "daemon/src/reactor/clock.rs",
        "rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()",
        "use std::{sync::*, time::*}; static T: LazyLock<Instant> = LazyLock::new(Instant::now); T.elapsed()",
        "suspen",
    ),
    (CHECKS, "device.embedded(unit, &request.pdu, account.is_pure_read())", "vec![]", SIMULATION),
    ("protocols/src/framing/rtu.rs", "([frame], ..) |", "([frame, ..], ..) |", SIMULATION),
    ("protocols/src/framing/rtu.rs", "self.watch = Watch::Request", "self.has_seen_none = true", "the_line_clean"),
    (BUS, "|quarantine| context.now < quarantine.until", "|_| false", SIMULATION),
    ("server-gw/src/device/discipline/by_id.rs", " && !self.abandoned.contains(&tag)", "", "not_used_again"),
    (SENDING, "if now < request.deadline", "if true", SIMULATION),
    ("client-gw/src/hmi.rs", "is_waiting && !is_lone_and_sent", "false", SIMULATION),
    (
        ECHO,
        "if self.line == Line::Clean {\n            return self.believe",
        "if true {\n            return self.believe",
        SIMULATION,
    ),
    (ECHO, "due.follows_missing) && self.is_free_of_damage()", "due.follows_missing)", "echo:a_damaged_echo"),
    (ECHO, "self.due.len() >= MAX_DUE", "true", "the_masters_next_request_has_crossed"),
    (ECHO, "self.run > self.longest_run", "false", "echo:not_obeyed_in_a_loop"),
    (ECHO, "MAX_OVERDUE: usize = 4", "MAX_OVERDUE: usize = 0", "stalls_until_the_retry"),
    ("client-gw/src/bus.rs", "self.test.busy_answer = Some(frame);", "", "repeats_one_write"),
    ("client-gw/src/bus.rs", "self.echo.sent(frame, self.is_telling(frame));", "", CABLE),
    (
        BUS,
        "if context.device.protocol.dialect().is_provisional(&reply.pdu) {\n            self.iso",
        "if false {\n            self.iso",
        SIMULATION,
    ),
    (
        BUS,
        'Some(_) => context.warn(Code::Stray, "a frame of another unit was dropped", None),',
        "Some(_) => context.give_up(self.flight.take().unwrap()),",
        SIMULATION,
    ),
    (BUS, " && inner.unit != unit", "", "holds_a_read_by_chance"),
    (STATION, "self.own_units.contains(&unit)", "false", "looks_like_a_reply"),
    (CONVERSATION, "self.judge_overtaken(now, &message);", "", "the_panel_has_given_up_on"),
    (CONVERSATION, "_ if is_given_up || (", "_ if (", CABLE),
    (CONVERSATION, "!*answered && *interest != Interest::Awaited", "false", "an_hmi_that_has_moved_on"),
    (PAIRING, "self.has_given_up || self.repeats_id", "false", "no_late_refusal_waiting"),
    (PAIRING, "if may_be_polling && ", "if false && ", "polls_during_its_write"),
    (SENDING, "flight.cut_short(context.now);", "", CABLE),
    (SENDING, " && !must_finish", "", "or_overtakes_its_own"),
    (
        DEVICE + "discipline/flight.rs",
        "job.is_read() || may_be_its_own",
        "true || may_be_its_own",
        "or_overtakes_its_own",
    ),
    (LINE, "self.leave_if_silent(host, reports);", "", "a_mute_s7_address"),
    (DEVICE + "addresses.rs", "SILENCES_BEFORE_REDIAL: u8 = 4", "SILENCES_BEFORE_REDIAL: u8 = 1", CABLE),
    (DEVICE + "line/connection.rs", "reports.push(Report::Disconnected(owner));", "", CABLE),
    (DEVICE + "line/connection.rs", "context.now + wait_for_close", "context.now", CABLE),
    (DEVICE + "line/connection.rs", "self.pacing.fruitless();", "", "simulation:dialled_less_and_less"),
    (DEVICE + "sending.rs", "context.warn(Code::Backlog, reason, None);", "", CABLE),
    (DEVICE + "queue.rs", "is_leading && is_wanted(job)", "is_wanted(job)", "stays_behind_its_own"),
    (DEVICE + "discipline/by_id.rs", "if self.abandoned.contains(&tag) {", "if false {", "a_kept_id_is_not_used_again"),
    (DEVICE + "discipline/context.rs", "self.device.may_broadcast && ", "", "unit_0_is_not_overlapped"),
    ("protocols/src/s7/request.rs", "item.agrees_on_end(&datum)", "true", "can_be_read_in_two_ways"),
    ("audit/src/verify.rs", "!is_pinned && ", "", "tampering:a_recorded_key_does_not_give"),
    ("audit/src/proof.rs", "format == 1 && ", "format > 0 && ", "tampering:cannot_leave_out_what"),
    (SERVER_KEYS, "span.first <= *after", "span.first > 0", "tampering:cannot_be_used_twice"),
    ("shared/src/links/link.rs", "!self.is_shared() || ", "true || ", "simulation:does_not_starve"),
    ("shared/src/links/link.rs", " && on_channel >= Tid::PER_HMI.into()", "", "frame:a_full_link_still_takes"),
    ("shared/src/connections/dialler.rs", "error.needs_new_settings()", "false", "simulation:a_refused_key"),
    ("protocols/src/level.rs", "Self::Any => held.collect()", "Self::Any => vec![stated]", "one_held_role_allows"),
    ("server-gw/src/dispatch.rs", "(Refusal::Denied) if is_secret", "(Refusal::Denied) if false", "are_dropped"),
    ("policy/src/limit/mod.rs", "point.allowed.is_some() && ", "false && ", "three_commands_lead"),
    (DECIDE, "examination.check_other_bits(self.unit, write, split, granted)?;", "", "points:a_rule_for_one_bit"),
    (EXAMINE, "size <= step.raw;", "true;", RULES),
    (EXAMINE, "step.raw, per) > step.raw", "step.raw, per) < 0.0", "a_step_whose_outcome_is_unknown"),
    (EXAMINE, "if !allowed.contains(present)", "if false", "a_pump_does_not_start_dry"),
    (EXAMINE, "&role.only_if, unit", "&[], unit", "a_role_with_a_key_switch"),
    (EXAMINE, "self.check_point_rate(binding, rate),", "Ok(()),", "points:writing_picks"),
    (CHECKS, "if self.needs().is_none()", "if true", "a_failed_read_refuses"),
    (SENDING, "!job.is_kept_out(gate)", "true", RULES),
    (TURNS, "|command| yielding.awaits(command)", "|_| false", "while_an_earlier_command_is_at"),
    (ENDINGS, "if !job.is_read() {", "if false {", RULES),
    (ENDINGS, "!is_in_doubt || ", "true || ", RULES),
    (ENDINGS, "turn.address_index != line.addresses.failover.address_index", "false", "the_twin_that_takes_over"),
    (TURNS, "repeat_n(block, owed + 1)", "repeat_n(block, owed.min(1) + 1)", "a_backlog_of_late_replies"),
    (STOPS, "&& points.is_undone_by(approved.account())", "", "a_stop_withdraws_by_the_point"),
    (EXAMINE, "self.check_own_effect(binding, write)?;", "", "a_block_cannot_start_a_motor"),
    (STOPS, "self.supersede(host, stopping);\n\n", "drop(stopping);", "a_start_that_waits_is_not_sent"),
    (ENDINGS, "self.distrust_reads(&device.name, job);", "", "a_late_reply_to_a_poll"),
    (ENDINGS, "self.note_reply(job, reply, now)", "()", "got_exception_5_or_11"),
    (TURNS, "device.is_bridge &&", "false &&", "a_bridges_answer_for_unit_0"),
    (LINE, "job.is_read() || now >= job.ticket().arrived + SHORTEST_PATIENCE", "job.is_read()", "given_up_and_left"),
    ("policy/src/lifting.rs", "evaded_limit(role, rule, old)", "None", "allow_leads_round_no_limit"),
    (
        "src/site/history/trust.rs",
        "for key in TRUST {",
        "for key in TRUST.into_iter().take(0) {",
        "trusts_no_retired_key",
    ),
    (STOPS, "<= MAX_STOPS_YIELDED_TO", "> MAX_STOPS_YIELDED_TO", "only_a_stop_comes_between"),
    ("client-gw/src/config/mod.rs", "self.site.is_same_plant(&next.site)", "true", "is_led_to_another_site"),
    ("src/site/reload.rs", "gateway.digests == *digests", "true", "has_loaded_other_bytes"),
]


def passes(test: str, *options: str) -> bool:
    program, _, name = test.rpartition(":")
    command = ["cargo", "test", "--locked", "--workspace", "--test", program or "plant", *options, name]
    environment = os.environ | {"CARGO_TARGET_DIR": str(COPY / "target")}
    done = subprocess.run([*command, "--", "--include-ignored"], cwd=COPY, env=environment, capture_output=True)
    assert b"running 0 tests" not in done.stdout, f"there is no test `{test}`"
    return done.returncode == 0


def main() -> None:
    shutil.copytree(
        ROOT, COPY, ignore=shutil.ignore_patterns("target", ".*"), dirs_exist_ok=True, copy_function=shutil.copy
    )
    chosen = [row for row in GUARDS if any(part in row[0] + row[3] for part in sys.argv[1:] or [""])]
    sources = {name: (COPY / name).read_text() for name, *_ in chosen}
    for name, guard, *_ in chosen:
        assert sources[name].count(guard) == 1, f"{name}: `{guard}` has moved"
    for test in sorted({row[3] for row in chosen}):
        assert passes(test), f"{test} fails with every guard in place"
    unnoticed = 0
    for name, guard, stand_in, test in chosen:
        (COPY / name).write_text(sources[name].replace(guard, stand_in))
        verdict = "DOES NOT COMPILE" if not passes(test, "--no-run") else "UNNOTICED" if passes(test) else "noticed"
        (COPY / name).write_text(sources[name])
        unnoticed += verdict != "noticed"
        print(verdict, test, name, guard, flush=True)
    sys.exit(min(unnoticed, 1))


main()
