//! Tests what `mb2u check` and `mb2u convert` say about a bearer's capacity and its use.

use crate::support::city::{BUSY_CITY_CAPACITY, BUSY_CITY_GROUPS, City};
use crate::support::*;
use mb2u::srtp::Ledgers;
use mb2u::{Config, Order, Output, Pipeline};
use serde_json::{Value, json};
use std::time::Duration;

/// The time at which a capture starts, in microseconds.
const START_US: u64 = 1_000_000;
const MIXED_SYSTEMS: &str = "give the two systems separate areas";

fn check(site: &Site, config: &str) -> Value {
    site.write("mb2u.toml", config);
    serde_json::from_str::<Value>(&site.run_ok("check --json")).unwrap()["b0"].take()
}

/// Returns how many of a configuration's first `calls` calls the pipeline admits at once.
fn admitted(config: &str, calls: u16) -> usize {
    let mut pipeline =
        Pipeline::new(&Config::from_toml(config).unwrap(), &Ledgers::in_memory()).unwrap();
    for call in 0..calls {
        pipeline.order(Duration::ZERO, &format!("c{call}"), Order::Map, &mut Output::default());
    }
    pipeline.status(Duration::ZERO).bearers["b0"].conversations
}

/// Converts a city's traffic, and returns the summary.
fn convert(site: &Site, city: &City, flags: &str) -> String {
    let record = |(ms, call, payload): &(u64, u16, Vec<u8>)| {
        (START_US + 1000 * ms, pcap::udp_packet(local(7004), local(5000 + call), payload))
    };
    site.write("in", pcap::write(&Vec::from_iter(city.datagrams.iter().map(record))));
    site.write("mb2u.toml", &city.config);
    site.run_ok(&format!("convert in out --config mb2u.toml --report report --html page {flags}"))
}

#[test]
fn check_gives_the_number_of_the_files_own_calls_that_are_really_admitted() {
    let site = Site::on_loopback();
    let city = City::new(BUSY_CITY_GROUPS, 0).config;
    assert_eq!(check(&site, &city)["capacity"]["conversations"], BUSY_CITY_CAPACITY);
    assert!(
        site.run_ok("check")
            .contains("Capacity: 9 such groups can talk at once. The limit is gbr_kbps = 256.")
    );
    for settings in [
        "max_cid = 3",
        "max_cid = 0",
        "compression = 'none'",
        "multiplex = 'all'",
        "late_entry_ms = 130",
        "udp_checksum = true",
    ] {
        let config = city.replace("gbr_kbps", &format!("{settings}\ngbr_kbps"));
        assert_eq!(
            check(&site, &config)["capacity"]["conversations"],
            admitted(&config, 20),
            "{settings}"
        );
    }
    let few_ports = city.replace("40002-40999", "40002-40009");
    assert_eq!(check(&site, &few_ports)["capacity"]["conversations"], 4);
}

#[test]
fn what_check_says_that_other_settings_would_gain_is_what_they_do_gain() {
    let site = Site::on_loopback();
    let city = City::new(BUSY_CITY_GROUPS, 0).config;
    let alternatives = check(&site, &city)["kinds_of_call"][0]["alternatives"].take();
    let longer_late_entry =
        city.replace("gbr_kbps", "late_entry_ms = 1000\njoin_ms = 1000\ngbr_kbps");
    for (index, (settings, config)) in [
        ("packet_ms = 40", city.replace("payload_kbps", "packet_ms = 40\npayload_kbps")),
        ("packet_ms = 60", city.replace("payload_kbps", "packet_ms = 60\npayload_kbps")),
        ("map_repeat_ms = 1000", format!("timers.map_repeat_ms = 1000\n{longer_late_entry}")),
        ("bundle_maps = true", city.replace("gbr_kbps", "bundle_maps = true\ngbr_kbps")),
    ]
    .into_iter()
    .enumerate()
    {
        assert!(
            alternatives[index]["settings"].as_str().unwrap().contains(settings),
            "{alternatives}"
        );
        assert_eq!(alternatives[index]["conversations"], admitted(&config, 20), "{settings}");
    }
}

#[test]
fn check_counts_only_the_calls_that_may_use_the_bearer_and_otherwise_assumes_a_typical_one() {
    let site = Site::on_loopback();
    let others = bearer(0, "gbr_kbps = 256") + &call(0, "qci = [1]") + &call(1, "areas = ['west']");
    assert_eq!(check(&site, &others)["kinds_of_call"][0]["example"], Value::Null);
    assert!(site.run_ok("check").contains("No call in the file may use this bearer."));
    let own = call(2, "payload_kbps = 64") + &call(3, "qci = [65]") + &call(10, "");
    let kinds = check(&site, &(others + &own))["kinds_of_call"].take();
    let summary = |kind: &Value| json!([kind["calls"], kind["example"], kind["conversations"]]);
    assert_eq!(
        Value::from_iter(kinds.as_array().unwrap().iter().map(summary)),
        json!([[2, "c10", 9], [1, "c2", 3]])
    );
}

#[test]
fn an_lte_and_a_5g_bearer_in_one_area_get_a_warning_from_check_the_log_and_the_api() {
    let site = Site::new();
    site.configure(&(bearer(0, "") + &bearer(1, "system = 'mbs'\narea = '5g'")));
    assert_eq!(site.run("check").err, "");
    site.configure(&(bearer(0, "") + &bearer(1, "system = 'mbs'")));
    assert!(site.run("check").err.contains(MIXED_SYSTEMS));
    let _sidecar = site.start("");
    site.wait_for_log("run", MIXED_SYSTEMS);
    let (head, _) =
        site.fetch("PUT", "/v1/bearers/b2", &site.table_as_json(&bearer(2, "")).to_string());
    assert!(head.contains(MIXED_SYSTEMS), "{head}");
}

#[test]
fn convert_measures_the_parts_that_check_predicts_and_accounts_for_every_octet() {
    let site = Site::on_loopback();
    let city = City::new(BUSY_CITY_GROUPS / 6, 0);
    let predicted = check(&site, &city.config)["kinds_of_call"][0]["kbps"].take();
    let summary = convert(&site, &city, "");
    assert!(summary.contains("SRTP trailers") && !summary.contains("refused"), "{summary}");
    assert!(!site.text("page").contains("refused"));
    let measured = site.json("report")["octets"]["b0"].take();
    let (last_input_ms, ..) = city.datagrams.last().unwrap();
    let mut output = pcap::read(&site.read("out"));
    output.retain(|(us, _)| *us <= START_US + 1000 * last_input_ms);
    let written: usize = output.iter().map(|(_, packet)| packet.len() - 28).sum();
    let octets = |part: &str| measured[part].as_u64().unwrap() as usize;
    assert_eq!(
        ["speech", "srtp_trailers", "headers", "maps", "floor_control"]
            .map(octets)
            .iter()
            .sum::<usize>(),
        written
    );
    assert_eq!(
        [octets("speech"), octets("srtp_trailers")],
        [35, 24].map(|each| each * city.speech_packets)
    );
    assert_eq!([&predicted["speech"], &predicted["srtp_trailers"]], [14.0, 9.6]);
    let floor_messages = city.datagrams.len() - city.speech_packets;
    // A message has 36 octets, 24 of SRTCP, 28 of IP and UDP, and 1 to 4 of ROHC.
    assert!(
        (89 * floor_messages..=92 * floor_messages).contains(&octets("floor_control")),
        "{measured}"
    );
}

#[test]
fn converts_headline_and_timeline_show_the_speech_that_was_refused() {
    let site = Site::on_loopback();
    let city = City::new(BUSY_CITY_GROUPS, 0);
    let summary = convert(&site, &city, "--hang-time-ms 30000");
    let report = site.json("report");
    let refused =
        city.speech_packets as u64 - report["bearers"]["b0"]["media_packets"].as_u64().unwrap();
    let calls = report["calls"].as_object().unwrap().values();
    assert_eq!(calls.map(|call| call["media_refused"].as_u64().unwrap()).sum::<u64>(), refused);
    let sentence = format!(
        "{:.0}% of the speech was refused",
        100.0 * refused as f64 / city.speech_packets as f64
    );
    assert!(summary.contains(&sentence), "{summary}");
    let page = site.text("page");
    assert!(page.contains(&format!("<h1>{sentence}")) && page.contains("talking, but refused"));
}
