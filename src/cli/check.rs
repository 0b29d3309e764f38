//! `mb2u check`: validates a configuration, and prints each bearer's capacity and what its announcement must contain.

use super::capacity;
use super::flags::{DEFAULT_CONFIG_FILE, RuntimeFlags, TuningFlags, write_json};
use super::text::count;
use crate::api::Credentials;
use crate::config::{Catalog, Config, ConfigError, Kind, Name, Purpose, System, Timers};
use crate::pipeline::srtp_key;
use crate::subchannel::{Announcement, CallsOfArea, KeyOverheads};
use anyhow::Result;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Check {
    /// The configuration file to check [default: mb2u.toml]
    #[arg(value_name = "FILE")]
    file: Option<PathBuf>,
    /// Another way to name the configuration file, as for `mb2u run`
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Print each bearer's announcement and capacity as JSON, keyed by the bearer's name
    #[arg(long)]
    json: bool,
    /// Check only the file itself: read no key, token or certificate file, look up no host name, and print no
    /// announcement
    #[arg(long, conflicts_with = "json")]
    file_only: bool,
    #[command(flatten)]
    runtime: RuntimeFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Check {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        // `Purpose::Running` is the one that neither reads key files nor looks up host names while loading.
        let purpose = if self.file_only { Purpose::Running } else { Purpose::Live };
        let file = self.file.or(self.config).unwrap_or(DEFAULT_CONFIG_FILE.into());
        let Config { catalog, timers, runtime, api, cluster, .. } =
            Config::load_for(purpose, Some(&file), &self.tuning.overrides_with(&self.runtime))?;
        if let Some(warning) = runtime.warning() {
            tracing::warn!("{warning}");
        }
        if self.file_only {
            return Ok(writeln!(out, "The file is valid.")?);
        }
        Credentials::read(&api).map_err(ConfigError::from)?;
        crate::mbsmf::http2::check_files(catalog.links()).map_err(ConfigError::from)?;
        if let Some(cluster) = &cluster {
            crate::cluster::check_files(cluster)?;
        }
        let announcements = announcements_of(&catalog, &timers);
        for (name, key) in catalog.keys() {
            if let Some(warning) = key.warning() {
                tracing::warn!(key = ?name, "{warning}");
            }
        }
        let mut bearer_by_ssrc = BTreeMap::new();
        let encrypted = catalog.bearers().filter(|(_, bearer)| bearer.control_key.is_some());
        for (name, bearer) in encrypted {
            let earlier_bearer = bearer_by_ssrc.insert(bearer.general_purpose_ssrc, name);
            if let Some(other) = earlier_bearer {
                let bearers = [other, name];
                tracing::warn!(
                    ?bearers,
                    "these bearers share a general_purpose_ssrc, and so use up the same SRTCP indexes; \
                     give each bearer its own SSRC to make keys last longer"
                );
                break;
            }
        }
        for warning in catalog.first_warnings(|kind| catalog.all(kind)) {
            tracing::warn!("{warning}");
        }
        if self.json {
            return write_json(out, &announcements);
        }
        let totals = Kind::ALL
            .map(|kind| format!("{} {}", kind.plural(), count(catalog.all(kind).len() as u64)));
        writeln!(out, "The configuration is valid: {}.", totals.join(", "))?;
        for (name, announcement) in &announcements {
            describe(name, announcement, out)?;
            capacity::describe(&announcement.kinds_of_call, out)?;
        }
        Ok(())
    }
}

/// Returns each bearer's announcement and capacity, by the bearer's name.
fn announcements_of<'a>(catalog: &'a Catalog, timers: &Timers) -> BTreeMap<&'a Name, Announcement> {
    let keys = catalog.keys().map(|(name, key)| (name, KeyOverheads::of(&srtp_key(key))));
    let keys = BTreeMap::from_iter(keys);
    let overheads_of = |key: &Option<Name>| key.as_ref().map(|key| keys[key]).unwrap_or_default();
    let mut calls_by_area = BTreeMap::new();
    let mut announcements = BTreeMap::new();
    for (name, bearer) in catalog.bearers() {
        let find_calls = || CallsOfArea::new(catalog, &bearer.area, overheads_of);
        let calls = calls_by_area.entry(&bearer.area).or_insert_with(find_calls);
        let control_overhead = overheads_of(&bearer.control_key).srtcp;
        announcements.insert(name, Announcement::new(bearer, control_overhead, timers, calls));
    }
    announcements
}

fn describe(name: &str, announcement: &Announcement, out: &mut dyn Write) -> io::Result<()> {
    let (system, id_label, unknown_id) = if announcement.system == System::Mbms {
        ("MBMS", "TMGI", "from the BM-SC")
    } else {
        ("5G MBS", "MBS Session ID", "from the MB-SMF")
    };
    writeln!(
        out,
        "\nBearer {name:?} ({system}, QCI {}). Its SIP announcement must say:",
        announcement.qci
    )?;
    writeln!(
        out,
        "  {id_label:<16} {}",
        if announcement.tmgi.is_empty() { unknown_id } else { &announcement.tmgi }
    )?;
    if !announcement.service_areas.is_empty() {
        writeln!(out, "  service areas    {:?}", announcement.service_areas)?;
    } else if let Some(area) = &announcement.mbs_area {
        writeln!(out, "  service areas    {area}")?;
    }
    if let Some(mode) = announcement.mbs_mode {
        writeln!(out, "  session mode     {mode}")?;
    }
    writeln!(
        out,
        "  general purpose  {}, SSRC {:#010x}",
        announcement.general_purpose, announcement.general_purpose_ssrc
    )?;
    match announcement.floor_m_line {
        0 => writeln!(
            out,
            "  SDP m-lines      audio is m-line {}, and floor control shares the audio port",
            announcement.audio_m_line
        )?,
        floor => writeln!(
            out,
            "  SDP m-lines      audio is m-line {}, floor control is m-line {floor}",
            announcement.audio_m_line
        )?,
    }
    match announcement.max_cid {
        Some(max_cid) => {
            writeln!(out, "  ROHC             on, MAX_CID {max_cid}, profiles 0x0101 and 0x0000")?
        }
        None => writeln!(out, "  ROHC             off")?,
    }
    if let Some(key) = &announcement.control_key {
        writeln!(out, "  MSCCK            key {key:?}")?;
    }
    if let Some(max_cid) = announcement.max_cid
        && !announcement.bmsc_flows.is_empty()
    {
        writeln!(out, "Ask the BM-SC to compress these flows, with MAX_CID {max_cid}:")?;
    }
    for flows in &announcement.bmsc_flows {
        let ports = match flows.first_port == flows.last_port {
            true => format!("port {}", flows.first_port),
            false => format!(
                "ports {} to {} in steps of {}",
                flows.first_port, flows.last_port, flows.port_step
            ),
        };
        writeln!(
            out,
            "  profile {:#06x}   {} to {}, {ports}",
            flows.profile, flows.source, flows.destination
        )?;
    }
    writeln!(
        out,
        "Wait for speech: a handset can play every packet that is sent {} ms or more after it tunes in.",
        count(announcement.late_entry_ms.into())
    )
}
