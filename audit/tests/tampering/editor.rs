//! What someone can do who may write the files.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;
use keys::PrivateKey;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::gateway::Gateway;

fn hash(line: &str) -> String {
    hex::encode(Sha256::digest(line))
}

/// Makes `line` follow `before`, as far as that takes no key.
fn relink(line: &str, before: &str) -> String {
    let Ok([old, last]) = serde_json::from_str::<[Value; 2]>(&format!("[{line},{before}]")) else {
        return line.to_owned();
    };
    let seq = last["seq"].as_u64().unwrap_or_default() + 1;
    line.replacen(&format!(":{},", old["seq"]), &format!(":{seq},"), 1)
        .replace(old["prev"].as_str().unwrap_or("?"), &hash(before))
}

/// Changes one file without any key, and says how.
pub fn meddle(gateway: &Gateway, rng: &mut Rng) -> &'static str {
    let files = gateway.files();
    let path = if rng.bool() { files.last() } else { rng.choice(&files) }.unwrap();
    let mut lines: Vec<String> = fs::read_to_string(path).unwrap().split('\n').map(str::to_owned).collect();
    let count = lines.len();
    let [at, other] = [if rng.bool() { count - 1 } else { rng.usize(..count) }, rng.usize(..count)];
    let copy = rng.choice(&gateway.lines).unwrap().0.clone();
    let linked = relink(&copy, &lines[at.saturating_sub(1)]);
    let kind = rng
        .choice([
            "edit",
            "replay",
            "invent",
            "pad",
            "hide",
            "delete",
            "move",
            "cut lines",
            "cut bytes",
            "remove",
        ])
        .unwrap();
    match kind {
        "edit" if !lines[other].is_empty() => {
            let column = rng.usize(..lines[other].len());
            lines[other].replace_range(column..=column, rng.choice(["0", "a", " ", "\"", "\n", ""]).unwrap());
        }
        "replay" => lines.insert(at, copy),
        "invent" => lines.insert(at, linked),
        "pad" => lines.insert(at, linked + rng.choice([" ", "\r", "\0", ","]).unwrap()),
        "hide" => lines[at] = format!("{{\"seq\":\r{linked}\r"),
        "delete" => drop(lines.remove(other)),
        "move" => lines.swap(at, other),
        "cut lines" => drop(lines.drain(other..count - 1)),
        _ => {}
    }
    if rng.bool() {
        for index in 1..lines.len() {
            lines[index] = relink(&lines[index], &lines[index - 1]);
        }
    }
    let text = lines.join("\n");
    let end = if kind == "cut bytes" { rng.usize(..=text.len()) } else { text.len() };
    if kind == "remove" { fs::remove_file(path) } else { fs::write(path, &text[..end]) }.unwrap();
    if !gateway.is_running() && rng.bool() {
        fs::write(gateway.path("audit.jsonl.head"), "").unwrap();
    }
    kind
}

/// Writes the whole log anew under `key`, with each request as `change` has it, or without it.
pub fn rewrite(gateway: &Gateway, key: &PrivateKey, change: impl FnMut(&str) -> Option<String>) {
    rewrite_after(gateway, key, Disguise::None, change);
}

#[derive(Clone, Copy, Debug)]
pub enum Disguise {
    None,
    /// As a later file of a log of format 1.
    Format1,
    /// As what follows the current key's own `open` record.
    Successor,
    /// With another name for the client, in the record of its key too.
    RenamedClient,
}

pub fn rewrite_after(
    gateway: &Gateway,
    key: &PrivateKey,
    disguise: Disguise,
    mut change: impl FnMut(&str) -> Option<String>,
) {
    let (mut numbers, mut prev, mut text) = (BTreeMap::new(), "0".repeat(64), String::new());
    let mut first = 1 + usize::from(matches!(disguise, Disguise::Format1));
    if let Disguise::Successor = disguise {
        let line = gateway.found().into_iter().rfind(|line| line.contains("\"first_in_file\":true")).unwrap();
        first += serde_json::from_str::<Value>(&line).unwrap()["seq"].as_u64().unwrap() as usize;
        (prev, text) = (hash(&line), line + "\n");
    }
    for line in gateway.found() {
        let record: Value = serde_json::from_str(&line).unwrap();
        let (seq, mut content) = (
            numbers.len() + first,
            line[line.find(',').unwrap()..line.rfind(",\"prev\":").unwrap()].to_owned(),
        );
        if let Some(old) = record["server_key"].as_str() {
            content.truncate(content.find(",\"handover\"").unwrap_or(content.len()));
            content = content.replace(old, &key.public().fingerprint());
        } else if let Some(request) = record["request"].as_u64() {
            let Some(number) = numbers.get(&request) else { continue };
            content = content.replace(&format!("\"request\":{request},"), &format!("\"request\":{number},"));
        } else if record["record"] == "request" {
            let Some(changed) = change(&content) else { continue };
            content = changed;
        }
        if let Disguise::RenamedClient = disguise {
            content = content.replace("\"client\":\"hmi\"", "\"client\":\"bob\"");
        }
        let is_old = matches!(disguise, Disguise::Format1);
        if is_old && (record["record"] == "policy" || record["record"] == "client_key") {
            continue;
        } else if is_old {
            content = content.replace("\"format\":3", "\"format\":1").replace(",\"start\":true", "");
        }
        numbers.insert(record["seq"].as_u64().unwrap(), seq);
        let unsigned = format!("{{\"seq\":{seq}{content},\"prev\":\"{prev}\"");
        let signature = hex::encode(key.sign(format!("modbus-s audit{unsigned}}}").as_bytes()).unwrap());
        let is_signed = !is_old || record["server_key"].is_string();
        let line =
            if is_signed { format!("{unsigned},\"signature\":\"{signature}\"}}") } else { unsigned + "}" };
        prev = hash(&line);
        text += &(line + "\n");
    }
    gateway.files().iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::write(gateway.path("audit.jsonl"), text).unwrap();
}

/// Turns a line's ECDSA signature into the other one that holds, which takes no key.
pub fn negate_signature(line: &str) -> String {
    let order = hex::decode("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551").unwrap();
    let (start, rest) = line.split_at(line.len() - 66);
    let mut half = hex::decode(&rest[..64]).unwrap();
    let mut borrow = 0;
    for (byte, minuend) in half.iter_mut().zip(order).rev() {
        let difference = i16::from(minuend) - i16::from(*byte) - borrow;
        borrow = i16::from(difference < 0);
        *byte = difference as u8;
    }
    format!("{start}{}\"}}", hex::encode(half))
}

/// Appends a copy of an earlier `open` record, newly linked and signed by `key`.
pub fn open_again(gateway: &Gateway, open: &str, key: &PrivateKey) {
    let last = gateway.found().pop().unwrap();
    let seq = serde_json::from_str::<Value>(&last).unwrap()["seq"].as_u64().unwrap() + 1;
    let content = &open[open.find(',').unwrap()..open.rfind(",\"prev\":").unwrap()];
    let unsigned = format!("{{\"seq\":{seq}{content},\"prev\":\"{}\"", hash(&last));
    let signature = hex::encode(key.sign(format!("modbus-s audit{unsigned}}}").as_bytes()).unwrap());
    let text = fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    fs::write(gateway.path("audit.jsonl"), format!("{text}{unsigned},\"signature\":\"{signature}\"}}\n"))
        .unwrap();
}
