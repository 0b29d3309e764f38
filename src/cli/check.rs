//! `mb2u check`.

use super::flags::{RuntimeFlags, TuningFlags, USUAL_FILE, write_json};
use super::text::count;
use crate::api::Credentials;
use crate::config::{Config, ConfigError, Kind, Purpose, System};
use crate::pipeline::srtp_key;
use crate::subchannel::Announcement;
use anyhow::Result;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Check {
    /// The configuration [default: mb2u.toml]
    #[arg(value_name = "FILE")]
    file: Option<PathBuf>,
    /// The same, as `run` takes it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Print the announcements as JSON, by bearer
    #[arg(long)]
    json: bool,
    /// Check the file alone: read no key, token or certificate, look up no name, and print no announcement
    #[arg(long, conflicts_with = "json")]
    file_only: bool,
    #[command(flatten)]
    runtime: RuntimeFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Check {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let purpose = if self.file_only { Purpose::Running } else { Purpose::Live };
        let file = self.file.or(self.config).unwrap_or(USUAL_FILE.into());
        let Config { catalog, timers, runtime, api, cluster, .. } =
            Config::load_for(purpose, Some(&file), &self.tuning.with(&self.runtime))?;
        runtime.warning().inspect(|warning| tracing::warn!("{warning}"));
        if self.file_only {
            return Ok(writeln!(out, "The file is valid.")?);
        }
        Credentials::read(&api).map_err(ConfigError::from)?;
        cluster.iter().try_for_each(crate::cluster::check_files)?;
        let keys: BTreeMap<_, _> = catalog.keys().collect();
        let mut announcements = BTreeMap::new();
        for (name, bearer) in catalog.bearers() {
            let overhead =
                bearer.control_key.as_ref().map_or(0, |key| srtp_key(keys[key]).rtcp_overhead());
            announcements.insert(name, Announcement::new(bearer, overhead, &timers));
        }
        for (name, warning) in keys.iter().filter_map(|(name, key)| Some((name, key.warning()?))) {
            tracing::warn!(key = ?name, "{warning}");
        }
        let mut ssrcs = BTreeMap::new();
        let mut encrypted = catalog.bearers().filter(|(_, bearer)| bearer.control_key.is_some());
        if let Some(bearers) = encrypted
            .find_map(|(name, it)| Some([ssrcs.insert(it.general_purpose_ssrc, name)?, name]))
        {
            tracing::warn!(
                ?bearers,
                "these share a general_purpose_ssrc, and so its SRTCP indexes; with one each, keys last longer"
            );
        }
        catalog.warning().inspect(|warning| tracing::warn!("{warning}"));
        if self.json {
            return write_json(out, &announcements);
        }
        let totals = Kind::ALL
            .map(|kind| format!("{} {}", kind.plural(), count(catalog.all(kind).len() as u64)));
        writeln!(out, "The configuration is valid: {}.", totals.join(", "))?;
        Ok(announcements
            .iter()
            .try_for_each(|(name, announcement)| describe(name, announcement, out))?)
    }
}

fn describe(name: &str, it: &Announcement, out: &mut dyn Write) -> io::Result<()> {
    let (system, id) =
        if it.system == System::Mbms { ("MBMS", "TMGI") } else { ("5G MBS", "MBS Session ID") };
    writeln!(out, "\nBearer {name:?} ({system}, QCI {}). Its SIP announcement must say:", it.qci)?;
    writeln!(out, "  {id:<16} {}", if it.tmgi.is_empty() { "from the BM-SC" } else { &it.tmgi })?;
    if !it.service_areas.is_empty() {
        writeln!(out, "  service areas    {:?}", it.service_areas)?;
    }
    writeln!(
        out,
        "  general purpose  {}, SSRC {:#010x}",
        it.general_purpose, it.general_purpose_ssrc
    )?;
    match it.floor_m_line {
        0 => writeln!(
            out,
            "  m-lines          audio {}, with floor control on its port",
            it.audio_m_line
        )?,
        floor => {
            writeln!(out, "  m-lines          audio {}, floor control {floor}", it.audio_m_line)?
        }
    }
    match it.max_cid {
        Some(max_cid) => {
            writeln!(out, "  ROHC             on, MAX_CID {max_cid}, profiles 0x0101 and 0x0000")?
        }
        None => writeln!(out, "  ROHC             off")?,
    }
    if let Some(key) = &it.control_key {
        writeln!(out, "  MSCCK            key {key:?}")?;
    }
    if let Some(max_cid) = it.max_cid.filter(|_| !it.bmsc_flows.is_empty()) {
        writeln!(out, "Ask the BM-SC to compress these flows, with MAX_CID {max_cid}:")?;
    }
    for flows in &it.bmsc_flows {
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
        "Wait for speech: a handset that tunes in can play every packet sent from {} ms later.",
        count(it.late_entry_ms.into())
    )?;
    let capacity = &it.capacity;
    let [all, compressed] =
        [capacity.conversations, capacity.compressed].map(|number| count(number as u64));
    writeln!(
        out,
        "Capacity: {all} conversations, {compressed} of them with a CID. An encrypted 24 kbit/s call takes {:.1} kbit/s.",
        capacity.kbps_each
    )
}
