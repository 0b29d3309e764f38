//! Checks that the manual agrees with the program. `scripts/check-outside` also runs the commands of the guides.

use crate::support::*;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// Returns the text and the path of each page of the manual.
fn pages() -> Vec<(String, String)> {
    let mut pages = vec![(read("README.md"), "README.md".to_owned())];
    for folder in ["docs", "docs/guides"] {
        for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap() {
            let path = format!("{folder}/{}", entry.unwrap().file_name().display());
            if path.ends_with(".md") {
                pages.push((read(&path), path));
            }
        }
    }
    pages
}

/// Returns the anchor that GitHub gives each heading of a page.
fn anchors(page: &str) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in page.lines().filter(|line| line.starts_with('#')) {
        let mut anchor = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        anchor.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        anchors.push(anchor);
    }
    anchors
}

/// Returns the configuration keys that docs/configuration.md lists under a heading, with their defaults.
fn documented_keys(heading: &str) -> BTreeMap<String, String> {
    let text = read("docs/configuration.md");
    let section = text.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
    rows.map(|(key, rest)| (key.into(), rest.split(" |").next().unwrap().into())).collect()
}

#[test]
fn the_configuration_reference_lists_every_field_of_each_object_with_its_default() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "", "");
    let schemas = &site.get("/v1/openapi.json")["components"]["schemas"];
    for (schema, heading) in [
        ("Key", "`[keys."),
        ("Bearer", "`[bearers."),
        ("Call", "`[calls.NAME]"),
        ("Member", "`[calls.NAME.members."),
    ] {
        let mut documented = documented_keys(heading);
        let fields = schemas[schema]["properties"].as_object().unwrap();
        // The key `file` exists only in the configuration file, and members are documented under their own heading.
        documented.retain(|key, _| key != "file");
        let is_setting = |key: &&String| *key != "members" && fields[*key]["readOnly"] != true;
        assert_eq!(
            documented.keys().collect::<Vec<_>>(),
            fields.keys().filter(is_setting).collect::<Vec<_>>()
        );
        for (key, default) in documented {
            let is_required = schemas[schema]["required"]
                .as_array()
                .is_some_and(|keys| keys.contains(&key.as_str().into()));
            assert_eq!(default == "required", is_required, "{key}");
            assert!(
                fields[&key]["default"].is_null()
                    || default == format!("`{}`", fields[&key]["default"]),
                "{key}"
            );
        }
    }
}

#[test]
fn the_configuration_reference_lists_every_runtime_key_and_timer_and_each_has_a_flag() {
    let help = Site::new().run_ok("run --help");
    for table in ["runtime", "timers"] {
        let refusal =
            mb2u::Config::from_toml(&format!("{table}.'?' = 1")).err().unwrap().to_string();
        let known: BTreeSet<_> = refusal.split_once("here are ").unwrap().1.split(", ").collect();
        assert_eq!(
            documented_keys(&format!("`[{table}]"))
                .keys()
                .map(String::as_str)
                .collect::<BTreeSet<_>>(),
            known
        );
        assert!(known.iter().all(|key| help.contains(&format!("--{} ", key.replace('_', "-")))));
    }
}

#[test]
fn the_configuration_reference_lists_every_key_of_the_api_cluster_history_mb2c_and_mbsmf_tables() {
    for (table, heading) in [
        ("api", "`[api]"),
        ("cluster", "`[cluster]"),
        ("history", "`[history]"),
        ("mb2c.x", "`[mb2c."),
        ("mbsmf.x", "`[mbsmf."),
    ] {
        let refusal =
            mb2u::Config::from_toml(&format!("{table}.'?' = 1")).err().unwrap().to_string();
        let known = refusal.split_once("here are ").unwrap().1.split(", ");
        assert!(documented_keys(heading).keys().eq(BTreeSet::from_iter(known)), "{refusal}");
    }
}

#[test]
fn the_documented_timers_are_the_defaults() {
    let timers: String = documented_keys("`[timers]")
        .iter()
        .map(|(key, default)| format!("timers.{key} = {}\n", default.trim_matches('`')))
        .collect();
    // Turn on the repeats of floor control messages, so that their interval is compared too.
    let [documented, default] = [
        timers.replace("floor_repeats = 0", "floor_repeats = 2"),
        "timers.floor_repeats = 2\n".into(),
    ]
    .map(|timers| {
        let mut fixture = PipelineFixture::new(&(timers + &bearer(0, "") + &call(0, "")));
        fixture.send(0, &floor(TAKEN, 1)).unwrap();
        fixture.wait(100_000);
        fixture.take_on_air().iter().map(|inner| (inner.ms, inner.kind())).collect::<Vec<_>>()
    });
    assert_eq!(documented, default);
}

#[test]
fn every_command_in_the_manual_parses() {
    let site = Site::new();
    let mut commands = 0;
    for (text, page) in pages() {
        let code = text.split("```").enumerate().flat_map(|(at, part)| {
            if at % 2 == 1 { vec![part] } else { part.split('`').skip(1).step_by(2).collect() }
        });
        for command in code
            .flat_map(|code| code.split(['\n', '|']))
            .filter_map(|line| line.trim_start_matches(['$', ' ']).strip_prefix("mb2u "))
        {
            // With `--help` at the end, clap checks the other arguments and the command does not run.
            let ran = site.run(&format!(
                "{} --help",
                command.split(['&', '>', '<', '#', '\\']).next().unwrap()
            ));
            assert_eq!(ran.code, 0, "{page}: mb2u {command}\n{}", ran.err);
            commands += 1;
        }
    }
    assert!(commands > 30);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for (text, page) in pages() {
        let page_path = Path::new(env!("CARGO_MANIFEST_DIR")).join(&page);
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { page_path.clone() } else { page_path.with_file_name(file) };
            assert!(target.exists(), "{page}: {link}");
            if !anchor.is_empty() {
                assert!(anchors(&read(target)).contains(&anchor.to_owned()), "{page}: {link}");
            }
        }
    }
}

#[test]
fn the_troubleshooting_guide_covers_every_alert() {
    let guide = read("docs/guides/troubleshooting.md");
    let rules = read("packaging/monitoring/alerts.yml");
    let alerts = Vec::from_iter(rules.lines().filter_map(|line| line.split_once("- alert: ")));
    assert!(alerts.len() > 20);
    for (_, alert) in alerts {
        assert!(guide.contains(&format!("`{alert}`")), "{alert}");
    }
}
