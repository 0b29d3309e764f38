//! The usage information of an announcement. Its values are numbers and hex, so none needs escaping.

use super::sdp::general_purpose_line;
use crate::config::{BearerConfig, Compression, System};

/// What differs between the bodies of MBMS and of 5G MBS.
pub(crate) struct Vocabulary {
    pub media_type: &'static str,
    pub namespace: &'static str,
    /// The word in the names of elements.
    pub word: &'static str,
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

/// With no `service_areas`, it cancels the announcement.
pub(crate) fn xml(bearer: &BearerConfig, service_areas: &[u16]) -> String {
    let Vocabulary { namespace, word, tmgi, .. } = Vocabulary::of(bearer.system);
    let tmgi = element(tmgi, hex::encode(bearer.tmgi()));
    let frequency = String::from_iter(bearer.frequency.map(|it| element("frequency", it)));
    let area = |id: &u16| element(&format!("{word}-service-area-id"), format!("{id:04x}"));
    let areas = match service_areas {
        [] => String::new(),
        ids => element(&format!("{word}-service-areas"), String::from_iter(ids.iter().map(area))),
    };
    let line = element("GPMS", general_purpose_line(bearer));
    // The least MAX_CID that the schema has is 1. A handset that expects it takes CID 0 too.
    let max_cid = element("max-cid", bearer.max_cid.max(1));
    let rohc = match bearer.compression {
        Compression::None => String::new(),
        _ => element("anyExt", format!("<mcptt-{word}-rohc/>{max_cid}")),
    };
    let announcement = match bearer.system {
        System::Mbms => [tmgi, element("QCI", bearer.qci), frequency, areas, line, rohc].concat(),
        System::Mbs => {
            let mode = element("mbs-session-mode", "broadcast");
            let related = "<multicast-mbs-session-related-info/>".into();
            element(
                "mbs-session-info",
                [tmgi, mode, frequency, line, areas, related, rohc].concat(),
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
