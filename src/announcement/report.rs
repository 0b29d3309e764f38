//! Parses a listening report: the XML body in which a handset tells the server which bearers it receives (TS 24.379
//! annex F). A DTD is refused, and so are custom entities.

use super::Vocabulary;
use crate::config::{Hex, Problem, limits};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};

/// The maximum number of XML nodes in a report. This is far above any real report, and bounds the parser's time.
const MAX_NODES: u32 = 10_000;
/// The maximum number of XML attributes in a report. This is far above any real report, and bounds the parser's time,
/// which is quadratic in the number of attributes.
const MAX_ATTRIBUTES: usize = 1000;

#[derive(Debug, PartialEq)]
pub(crate) struct Report {
    pub(super) listening: Option<ReportedListening>,
    /// An MBMS suspension, or the de-announcement of a 5G MBS session.
    pub(super) suspension: Option<Suspension>,
    /// The multicast MBS sessions that the handset has joined.
    pub(super) joined_sessions: Vec<Hex>,
    /// The multicast MBS sessions that the handset has left.
    pub(super) left_sessions: Vec<Hex>,
}

/// The listening status element of a report.
#[derive(Debug, PartialEq)]
pub(super) struct ReportedListening {
    pub is_listening: bool,
    /// The `session-id` element, which identifies a call and not an MBS session. With it, the status is about one call
    /// and not only about the bearers.
    pub session_id: Option<String>,
    /// Whether the handset listens to the general purpose subchannel, or `None` if the report does not say.
    pub general_purpose: Option<bool>,
    pub tmgis: Vec<Hex>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Suspension {
    /// True if the suspension begins, and false if it ends.
    pub is_suspending: bool,
    pub tmgis: Vec<Hex>,
}

/// An XML element of a listening report. Its children are matched by name and namespace, whatever prefix the handset
/// uses.
#[derive(Clone, Copy)]
struct Element<'a>(Node<'a, 'a>);

impl<'a> Element<'a> {
    fn children(self, name: &str) -> impl Iterator<Item = Self> {
        let tag = (self.0.tag_name().namespace().unwrap_or(""), name);
        self.0.children().filter(move |child| child.has_tag_name(tag)).map(Self)
    }

    /// Returns the child with this name, if there is one. Fails if there are several.
    fn child(self, name: &str) -> Result<Option<Self>, Problem> {
        let mut children = self.children(name);
        let first = children.next();
        let second = children.next();
        if second.is_some() {
            return Err(Problem::new(name, "this element may come only once"));
        }
        Ok(first)
    }

    /// Finds a child directly or inside `anyExt`, where the schemas allow the elements of later 3GPP releases.
    fn child_or_extension(self, name: &str) -> Result<Option<Self>, Problem> {
        if let Some(child) = self.child(name)? {
            return Ok(Some(child));
        }
        let Some(extensions) = self.children("anyExt").next() else { return Ok(None) };
        extensions.child(name)
    }

    /// Returns the element's trimmed text. If XML comments split the text, the parts are joined.
    fn text(self) -> String {
        let parts = self.0.children().filter(Node::is_text).filter_map(|part| part.text());
        parts.collect::<String>().trim().into()
    }

    /// Reads a status, which the schemas nest in an element of the same name: `<x><x>word</x></x>`. Returns true if the
    /// inner element's text is `word`, and false if it is `not-word`.
    fn read_status(self, word: &str) -> Result<bool, Problem> {
        let name = self.0.tag_name().name();
        match self.child(name)?.map(Self::text).unwrap_or_default() {
            text if text == word => Ok(true),
            text if text.strip_prefix("not-") == Some(word) => Ok(false),
            _ => Err(Problem::new(
                name,
                format!("this element must say \"{word}\" or \"not-{word}\""),
            )),
        }
    }

    /// Reads the TMGIs or MBS Session IDs in the children that have this name.
    fn tmgis(self, name: &str) -> Result<Vec<Hex>, Problem> {
        let read = |child: Self| {
            hex::decode(child.text()).ok().filter(|octets| (3..=32).contains(&octets.len()))
        };
        let tmgis = self.children(name).map(|child| read(child).map(|octets| Hex(octets.into())));
        let limit = limits::TMGIS_OF_A_MEMBER;
        let tmgis =
            tmgis.collect::<Option<Vec<_>>>().filter(|tmgis| (1..=limit).contains(&tmgis.len()));
        let remedy =
            format!("there must be 1 to {limit} of these elements, each of 3 to 32 octets in hex");
        tmgis.ok_or_else(|| Problem::new(name, remedy))
    }
}

impl Report {
    /// Says in a few words what the handset has reported, without saying where the handset is.
    pub fn summary(&self) -> &'static str {
        match (&self.listening, &self.suspension) {
            (Some(ReportedListening { is_listening: true, .. }), _) => "listening",
            (Some(_), _) => "not listening",
            (None, Some(Suspension { is_suspending: true, .. })) => "suspending",
            (None, Some(_)) => "not suspending",
            (None, None) if self.left_sessions.is_empty() => "joined a session",
            (None, None) => "left a session",
        }
    }

    pub fn parse(body: &[u8]) -> Result<Self, Problem> {
        let refuse =
            |why: &str| Problem::new("", format!("the body is not a listening report: {why}"));
        let (encoding, bom_len) = Encoding::for_bom(body).unwrap_or(match body {
            [b'<', 0, ..] => (UTF_16LE, 0),
            [0, b'<', ..] => (UTF_16BE, 0),
            _ => (UTF_8, 0),
        });
        let text = encoding.decode_without_bom_handling_and_without_replacement(&body[bom_len..]);
        let text = text.ok_or_else(|| refuse("it is neither UTF-8 nor UTF-16"))?;
        // Counting equals signs gives an upper bound on the attributes before any parsing.
        if text.matches('=').count() > MAX_ATTRIBUTES {
            return Err(refuse(&format!("it has over {MAX_ATTRIBUTES} attributes")));
        }
        let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..<_>::default() };
        // Extracting a part from a multipart body often leaves a line break before the XML declaration.
        let document = Document::parse_with_options(text.trim(), options).map_err(|error| {
            refuse(&format!("its XML cannot be parsed: {:.200}", error.to_string()))
        })?;
        let root = Element(document.root_element());
        let matches_root = |vocabulary: &Vocabulary| {
            root.0.has_tag_name((
                vocabulary.namespace,
                &*format!("mcptt-{}-usage-info", vocabulary.word),
            ))
        };
        let vocabulary = Vocabulary::ALL.into_iter().find(matches_root).ok_or_else(|| {
            refuse("its root is neither mcptt-mbms-usage-info nor mcptt-mbs-usage-info, in the namespace of TS 24.379")
        })?;
        let listening = root.child(&format!("{}-listening-status", vocabulary.word))?;
        let suspension = root.child("mbms-suspension-status")?;
        let de_announcement = root.child_or_extension("mbs-session-de-announcement-status")?;
        let joining = root.child_or_extension("ue-session-join-notification")?;
        if listening.or(suspension).or(de_announcement).or(joining).is_none() {
            return Err(refuse(
                "it has neither a listening status nor a suspension status, a de-announcement status or a join \
                 notification",
            ));
        }
        let suspension = suspension.map(Suspension::read);
        let de_announcement = de_announcement.map(Suspension::read_de_announcement);
        let listening =
            listening.map(|status| ReportedListening::read(status, vocabulary.tmgi)).transpose()?;
        let suspension = suspension.or(de_announcement).transpose()?;
        let (joined_sessions, left_sessions) =
            joining.map(sessions_joined_and_left).transpose()?.unwrap_or_default();
        Ok(Self { listening, suspension, joined_sessions, left_sessions })
    }
}

impl ReportedListening {
    fn read(status: Element, tmgi_element: &str) -> Result<Self, Problem> {
        let boolean = |element: Element| match &*element.text() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => {
                Err(Problem::new("general-purpose", "this element must say \"true\" or \"false\""))
            }
        };
        Ok(Self {
            is_listening: status.read_status("listening")?,
            session_id: status.child("session-id")?.map(Element::text).filter(|id| !id.is_empty()),
            general_purpose: status.child("general-purpose")?.map(boolean).transpose()?,
            tmgis: status.tmgis(tmgi_element)?,
        })
    }
}

impl Suspension {
    /// Reads a suspension status. `other-TMGI` is ignored, because it only names other bearers on the same channel.
    fn read(status: Element) -> Result<Self, Problem> {
        Ok(Self {
            is_suspending: status.read_status("suspending")?,
            tmgis: status.tmgis("suspended-TMGI")?,
        })
    }

    /// Reads a 5G de-announcement. `deleting` moves a member to unicast, as `suspending` does, and `not-deleting`
    /// reverses that.
    fn read_de_announcement(status: Element) -> Result<Self, Problem> {
        Ok(Self {
            is_suspending: status.read_status("deleting")?,
            tmgis: status.tmgis("deleted-mbs-session-id")?,
        })
    }
}

/// Returns the IDs of the MBS sessions that the handset has joined, and of those that it has left.
fn sessions_joined_and_left(notification: Element) -> Result<(Vec<Hex>, Vec<Hex>), Problem> {
    const STATUS: &str = "mbs-multicast-joining-status";
    let sessions = notification.tmgis("mbs-session-id")?;
    match &*notification.child(STATUS)?.map(Element::text).unwrap_or_default() {
        "ue-session-leave" => Ok((Vec::new(), sessions)),
        "ue-session-join" => Ok((sessions, Vec::new())),
        _ => Err(Problem::new(
            STATUS,
            "this element must say \"ue-session-join\" or \"ue-session-leave\"",
        )),
    }
}
