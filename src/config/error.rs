//! Configuration errors, which name the field at fault and the remedy, and never contain key material.

use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use std::fmt;
use std::path::PathBuf;

/// Why a configuration was refused. It is displayed as `file:line: setting: remedy`.
#[derive(Debug, Clone, thiserror::Error)]
pub struct ConfigError {
    pub(super) file: Option<PathBuf>,
    pub(super) line: Option<usize>,
    pub(super) problem: Problem,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(formatter, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(formatter, "{}: ", file.display())?,
            (None, Some(line)) => write!(formatter, "line {line}: ")?,
            (None, None) => {}
        }
        self.problem.fmt(formatter)
    }
}

impl From<Problem> for ConfigError {
    fn from(problem: Problem) -> Self {
        Self { file: None, line: None, problem }
    }
}

/// What is wrong with one field of a file or a request.
#[derive(Clone, PartialEq, thiserror::Error)]
pub(crate) struct Problem {
    pub path: Vec<String>,
    pub message: String,
    /// Whether the field is valid by itself, but conflicts with another object.
    pub conflict: bool,
}

impl Problem {
    pub fn new(field: &str, message: impl AsRef<str>) -> Self {
        let path = if field.is_empty() { vec![] } else { vec![field.into()] };
        Self { path, message: hide_keys(message.as_ref()), conflict: false }
    }

    pub fn conflict(field: &str, message: impl AsRef<str>) -> Self {
        Self { conflict: true, ..Self::new(field, message) }
    }

    /// Prefixes the path with the names of the enclosing `tables`.
    #[must_use]
    pub fn within(mut self, tables: &[&str]) -> Self {
        self.path.splice(..0, tables.iter().map(ToString::to_string));
        self
    }

    /// Removes `tables` from the start of the path, if the path starts with them.
    #[must_use]
    pub fn relative_to(mut self, tables: &[&str]) -> Self {
        if self.path.get(..tables.len()).is_some_and(|start| start == tables) {
            self.path.drain(..tables.len());
        }
        self
    }

    /// Returns the path in TOML's dotted form, such as `calls.fire.listen`, with any key material hidden.
    pub fn field(&self) -> String {
        let is_bare = |letter: char| letter.is_alphanumeric() || "_-".contains(letter);
        let part = |part: &String| match part.chars().all(is_bare) {
            true => shorten(part),
            false => format!("{:?}", shorten(part)),
        };
        hide_keys(&self.path.iter().map(part).collect::<Vec<_>>().join("."))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(formatter, "{}: ", self.field())?;
        }
        formatter.write_str(&self.message)
    }
}

/// This is not derived, because `path` may hold misplaced key material, which only [`Problem::field`] hides.
impl fmt::Debug for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

fn shorten(text: &str) -> String {
    text.chars().take(80).collect()
}

/// Replaces anything that may be key material with `<hidden>`: any run of at least as many hex digits as a master salt
/// has, unless it is an IPv6 address.
pub(crate) fn hide_keys(text: &str) -> String {
    const SALT_DIGITS: usize = 24;
    let may_be_in_key = |letter: char| letter.is_ascii_hexdigit() || " :-xX".contains(letter);
    let hide = |piece: &str| {
        let run = piece.trim_end_matches(|letter| !may_be_in_key(letter));
        // The first letters of the following word, such as "ca" in ": cannot", are not part of the key.
        let is_start_of_word =
            |text: &str| text.len() <= 4 && text.chars().all(char::is_alphabetic);
        let run = match run.rsplit_once(": ") {
            Some((before, after)) if is_start_of_word(after) => before,
            _ => run,
        };
        let is_address = run.trim_matches([' ', ':']).parse::<std::net::Ipv6Addr>().is_ok();
        match run.chars().filter(char::is_ascii_hexdigit).count() {
            SALT_DIGITS.. if !is_address => format!("<hidden>{}", &piece[run.len()..]),
            _ => piece.into(),
        }
    };
    text.split_inclusive(|letter| !may_be_in_key(letter)).map(hide).collect()
}

/// Returns the known word that is most similar to `unknown`, if any is similar enough.
pub(super) fn suggest<'a>(unknown: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let unknown = shorten(unknown).to_lowercase();
    let scored = known.map(|word| (strsim::jaro_winkler(&unknown, &word.to_lowercase()), word));
    let (similarity, word) = scored.max_by(|(one, _), (other, _)| one.total_cmp(other))?;
    (similarity > 0.7).then_some(word)
}

/// Deserializes a table, and rewrites serde's errors in the user's terms.
pub(crate) fn from_value<T: DeserializeOwned>(value: &serde_json::Value) -> Result<T, Problem> {
    // serde would also accept an array, as the values of the fields in order.
    if !value.is_object() {
        return Err(Problem::new("", "write a table of settings here"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| {
        let mut path: Vec<String> = Vec::new();
        for segment in error.path() {
            if let Segment::Map { key } = segment {
                path.push(key.clone());
            }
        }
        let text = error.inner().to_string();
        let expected = text.rsplit_once(", expected ").map_or("", |(_, expected)| expected);
        let message = if text.starts_with("unknown field") {
            // serde lists the known fields between backticks.
            let known = expected.split('`').skip(1).step_by(2);
            unknown_setting(path.last().map_or("", String::as_str), known)
        } else if let Some(field) = text.strip_prefix("missing field ") {
            path.push(field.trim_matches('`').into());
            "this setting is required; add it".into()
        } else if text.starts_with("invalid type") || text.starts_with("invalid value") {
            format!("write {}", describe(expected))
        } else if text.starts_with("invalid IP") {
            "write an IP address without a port, such as \"192.0.2.4\"".into()
        } else {
            text
        };
        Problem { path, ..Problem::new("", message) }
    })
}

/// Returns the message for a setting whose `name` is not among the `known` ones.
pub(super) fn unknown_setting<'a>(
    name: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> String {
    match suggest(name, known.clone()) {
        Some(nearest) => format!("unknown setting; did you mean `{nearest}`?"),
        None => format!(
            "unknown setting; the settings here are {}",
            known.collect::<Vec<_>>().join(", ")
        ),
    }
}

/// Translates serde's name for an expected type into what the user should write.
fn describe(expected: &str) -> &str {
    match expected {
        "u8" => "a whole number from 0 to 255, without quotes",
        "u16" => "a whole number from 0 to 65535, without quotes",
        "u32" | "usize" => "a whole number from 0 to 4294967295, without quotes",
        "a boolean" => "true or false, without quotes",
        "a string" | "path string" => "text in quotes",
        "IP address" => "an IP address in quotes",
        "a sequence" => "a list in square brackets",
        table if table == "a map" || table.starts_with("struct") => "a table of settings",
        other => other,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_word_after_a_hidden_key_stays_whole() {
        let text = format!("{}: cannot read it", "5e".repeat(32));
        assert_eq!(super::hide_keys(&text), "<hidden>: cannot read it");
    }
}
