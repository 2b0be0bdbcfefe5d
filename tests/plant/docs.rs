//! The examples in the docs are real.

use crate::support::*;

fn page(name: &str) -> String {
    std::fs::read_to_string(repository(name)).unwrap()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
#[ignore = "needs openssl"]
fn every_configuration_and_policy_in_the_docs_loads() {
    let site = Site::new();
    site.shell(crate::tls::CERTIFICATES).ok();
    ["plant", "spare", "control-room", "hmi"].into_iter().for_each(|name| site.key(name));
    std::fs::copy(repository("policy/examples/dosing.csv"), site.path("dosing.csv")).unwrap();
    let pages = std::fs::read_dir(repository("docs"))
        .unwrap()
        .flat_map(|entry| std::fs::read_to_string(entry.unwrap().path()));
    let text: String = pages.collect();
    for example in blocks(&text, "toml") {
        site.write("policy.toml", policy(READ_ONLY));
        site.write("example.toml", example);
        match example.lines().next().unwrap() {
            "# server.toml" => site.run(SERVER_GW, "--check --config example.toml"),
            "# client.toml" => site.run(CLIENT_GW, "--check --config example.toml"),
            _ => site.run(MODBUS_S, "policy check --strict example.toml"),
        }
        .expect(0, "is sound");
    }
    assert!(blocks(&text, "toml").len() >= 15);

    site.shell(blocks(&page("docs/deployment.md"), "sh")[0]).ok();
    assert!(
        server_gw::Holder::of(&{
            site.shell("openssl x509 -in panel.crt -outform der -out panel.der").ok();
            std::fs::read(site.path("panel.der")).unwrap()
        })
        .is_ok()
    );
}

#[test]
fn explain_prints_what_the_docs_show() {
    let site = Site::new();
    std::os::unix::fs::symlink(repository("policy"), site.path("policy")).unwrap();
    for name in ["docs/policy.md", "docs/process-rules.md"] {
        replay(&site, blocks(&page(name), "console")[0]);
    }
}

/// Runs a transcript's command, and expects its output.
fn replay(site: &Site, transcript: &str) {
    let (command, printed) = transcript.strip_prefix("$ modbus-s").unwrap().split_once('\n').unwrap();
    let ran = site.run(MODBUS_S, command);
    assert_eq!(ran.out + &ran.err, printed);
}
