//! Builds the XML body (the usage information) of an announcement. All its values are numbers or hex, so none needs
//! escaping.

use super::sdp::general_purpose_line;
use crate::config::{BearerConfig, Compression, MbsMode, System};

/// The names that differ between the XML bodies of MBMS and of 5G MBS.
pub(crate) struct Vocabulary {
    pub media_type: &'static str,
    pub namespace: &'static str,
    /// `mbms` or `mbs`, as it appears in element names.
    pub word: &'static str,
    /// The name of the element that holds the TMGI or the MBS Session ID.
    pub tmgi: &'static str,
}

impl Vocabulary {
    pub const ALL: [Self; 2] = [
        Self {
            media_type: "application/vnd.3gpp.mcptt-mbms-usage-info+xml",
            namespace: "urn:3gpp:ns:mcpttMbmsUsage:1.0",
            word: "mbms",
            tmgi: "TMGI",
        },
        Self {
            media_type: "application/vnd.3gpp.mcptt-mbs-usage-info+xml",
            namespace: "urn:3gpp:ns:mcpttMbsUsage:1.0",
            word: "mbs",
            tmgi: "mbs-session-id",
        },
    ];

    pub fn of(system: System) -> &'static Self {
        &Self::ALL[usize::from(system == System::Mbs)]
    }
}

fn element(name: &str, content: impl std::fmt::Display) -> String {
    format!("<{name}>{content}</{name}>")
}

/// Returns the service area IDs in hex. A 5G session without `service_areas` has its tracking areas and cells instead.
fn area_ids(bearer: &BearerConfig) -> Vec<String> {
    match &bearer.service_areas[..] {
        [] => bearer.mbs_area().ids_in_hex(),
        ids => ids.iter().map(|id| format!("{id:04x}")).collect(),
    }
}

/// Returns the announcement's XML body. A body that `cancels` the announcement has no service areas.
pub(crate) fn xml(bearer: &BearerConfig, cancels: bool) -> String {
    let Vocabulary { namespace, word, tmgi, .. } = Vocabulary::of(bearer.system);
    let tmgi = element(tmgi, hex::encode(bearer.tmgi()));
    let frequency = String::from_iter(bearer.frequency.map(|value| element("frequency", value)));
    let area = |id: &String| element(&format!("{word}-service-area-id"), id);
    let areas = match &area_ids(bearer)[..] {
        ids if ids.is_empty() || cancels => String::new(),
        ids => element(&format!("{word}-service-areas"), String::from_iter(ids.iter().map(area))),
    };
    let general_purpose = element("GPMS", general_purpose_line(bearer));
    // The schema's lowest MAX_CID is 1. A handset that expects MAX_CID 1 also accepts a bearer that uses only CID 0.
    let max_cid = element("max-cid", bearer.max_cid.max(1));
    let rohc = match bearer.compression {
        Compression::None => String::new(),
        _ => element("anyExt", format!("<mcptt-{word}-rohc/>{max_cid}")),
    };
    let announcement = match bearer.system {
        System::Mbms => {
            [tmgi, element("QCI", bearer.qci), frequency, areas, general_purpose, rohc].concat()
        }
        System::Mbs => {
            let mode = element("mbs-session-mode", bearer.mbs_mode);
            let join_reports = match bearer.mbs_mode {
                MbsMode::Broadcast => String::new(),
                MbsMode::Multicast => element("report-ue-session-join-notification", true),
            };
            let related = "<multicast-mbs-session-related-info/>".into();
            element(
                "mbs-session-info",
                [tmgi, mode, frequency, general_purpose, areas, join_reports, related, rohc]
                    .concat(),
            )
        }
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <mcptt-{word}-usage-info xmlns=\"{namespace}\">\n\
         <announcement>{announcement}</announcement>\n\
         <version>1</version>\n\
         </mcptt-{word}-usage-info>\n"
    )
}
