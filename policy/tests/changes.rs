//! What comparing two policies finds where their words are the same.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use std::path::Path;

use files::Source;
use modbus_s_policy::Policy;

fn load(map: &str, role: &str) -> Policy {
    let text = format!("points.t = 't.csv'\n[role.r]\nlevel = 1\nallow = [{{ functions = 'all' }}]\n{role}");
    Policy::parse_with(&Source::new(Path::new("p.toml"), &text), |_, path| {
        Source::table(path, map.as_bytes())
    })
    .unwrap()
}

#[test]
fn a_vendor_function_in_another_role_lifts_a_limit() {
    let with = |functions: &str| {
        let text = format!(
            "role.a = {{ level = 1, allow = [{{ functions = 6 }}], limit = [{{ address = 1, type = 'u16', max = 4 }}] }}\n\
             role.b = {{ level = 2, allow = [{{ functions = 3 }}, {{ functions = {functions} }}] }}\n\
             client.c = {{ key = 'c.pub', roles = ['a', 'b'] }}"
        );
        Policy::parse(&Source::new(Path::new("policy.toml"), &text)).unwrap()
    };
    let lifted = |functions| with("3").limit_lifted_by(&with(functions), &"c".parse().unwrap());
    assert!(lifted("90").unwrap().contains("role a has a limit there"));
    assert_eq!(lifted("4"), None);
}

#[test]
fn a_map_that_moves_or_rescales_what_a_rule_depends_on_is_a_change() {
    let map = "name,address,type,scale\nkey,holding:50,u16,1\ndose,holding:1,u16,0.1\nidle,holding:7,u16,1";
    let role = "only_if = [{ point = 't/key', is = 1 }]\nlimit = [{ point = 't/dose', max_step = 5 }]";
    let changes = |old: &str, new: &str| -> Vec<String> {
        let [old, new] = [map.to_owned(), map.replace(old, new)].map(|map| load(&map, role));
        old.diff(&new).iter().map(|change| format!("{}: {change}", change.who)).collect()
    };
    assert!(
        changes(":50", ":60")[0]
            .starts_with("point t/key: ~ changed: its limits and conditions now go by holding:60")
    );
    assert!(changes("0.1", "0.01")[0].contains("scale 0.01, offset 0; before, holding:1 as u16, scale 0.1"));
    assert!(changes(":7", ":8").is_empty());
}
