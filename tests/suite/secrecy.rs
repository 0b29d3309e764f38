//! Checks that no key material appears in any output, even if the user puts a key in the wrong field.

use crate::support::*;
use serde_json::json;

const KEY: &str = "d1e2f3a4b5c6d7e8f9a0b1c2d3e4f5a6";
const SALT: &str = "9f8e7d6c5b4a39281706f5e4";

/// Asserts that `text` contains no long part of the key or the salt, in hexadecimal or in decimal.
fn assert_no_key(text: &str) {
    let without_separators = text.to_lowercase().replace([' ', ':', ',', '-'], "");
    for secret in [KEY, SALT] {
        let in_decimal: String =
            hex::decode(secret).unwrap()[..6].iter().map(u8::to_string).collect();
        assert!(!without_separators.contains(&secret[..12]), "{text}");
        assert!(!without_separators.contains(&secret[12..]), "{text}");
        assert!(!without_separators.contains(&in_decimal), "{text}");
    }
}

#[test]
fn a_running_sidecar_reveals_no_key_at_the_most_verbose_log_level() {
    let site = Site::new();
    let mut all_output = String::new();
    let key_table =
        format!("[keys.k]\nmaster_key = '{KEY}'\nmaster_salt = '{SALT}'\nroc = 'implied'\n");
    site.configure(
        &(key_table.clone() + &bearer(0, "control_key = 'k'") + &call(0, "media_key = 'k'")),
    );
    let sidecar = site.start(&format!("--log-level trace --metrics {}", site.at(9469)));
    let mut bmsc = site.bmsc(0);
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    bmsc.next_media();
    for (path, body) in [
        ("keys/derived", json!({ "key": KEY, "rand": KEY, "id": "60000001" })),
        ("keys/bad", json!({ "master_key": KEY, "master_salt": format!("{SALT}0") })),
        ("keys/bad", json!({ "master_key": [KEY], "cs_id": KEY })),
        ("keys/bad", json!({ KEY: SALT })),
        ("keys/bad", json!(KEY)),
        ("calls/bad", site.table_as_json(&call(1, &format!("media_key = '{KEY}'")))),
    ] {
        all_output += &site.request("PUT", &format!("/v1/{path}"), &body.to_string()).1.to_string();
    }
    for path in ["keys", "keys/k", "keys/derived", "status", "bearers/b0/announcement"] {
        all_output += &site.get(&format!("/v1/{path}")).to_string();
    }
    let checked = site.run("check --config mb2u.toml --log-level trace");
    all_output += &[
        crate::api::scrape(&site, "/metrics"),
        site.run_ok("ctl get keys"),
        checked.out,
        checked.err,
    ]
    .concat();
    site.configure(&key_table.replace("master_key = ", "master_key "));
    sidecar.signal(nix::sys::signal::Signal::SIGHUP);
    site.wait_for_log("run", "reload refused");
    sidecar.stop();
    assert!(site.text("run.log").contains("nonces can repeat after a restart"));
    assert_no_key(&(all_output + &site.text("run.log") + &site.text("run.out")));
}

#[test]
fn configuration_errors_reveal_no_key() {
    let with_colons = hex::decode(KEY)
        .unwrap()
        .iter()
        .map(|octet| format!("{octet:02X}"))
        .collect::<Vec<_>>()
        .join(":");
    for text in [
        format!("[keys.k]\nmaster_key = {KEY}"),
        format!("[keys.k]\nmaster_key = 0x{KEY}"),
        format!("[keys.k]\nmaster_key = '{KEY}"),
        format!("[keys.k]\nmaster_key = '{KEY}g'"),
        format!("[keys.k]\nmaster_key: '{KEY}' # a = b"),
        format!("[keys.k]\nroc = '{KEY}'"),
        format!("[keys.k]\nfile = '{KEY}'"),
        format!("[keys]\nk = '{KEY}'"),
        format!("[keys.k]\n{KEY}"),
        format!("{KEY} = 1"),
        call(0, &format!("media_key = '{with_colons}'")),
    ] {
        let error = mb2u::Config::from_toml(&text).err().unwrap();
        assert_no_key(&format!("{error} {error:?}"));
    }
    assert_no_key(&format!(
        "{:?}",
        mb2u::srtp::Key::new(hex::decode(KEY).unwrap().try_into().unwrap(), [0; 12])
    ));
}
