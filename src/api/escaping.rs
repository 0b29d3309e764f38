//! Keeping the control characters in a name from reaching a terminal.

use std::borrow::Cow;
use std::fmt::Write;

/// Writes each control character as `\u001b` and the like. Line feeds stay, because both JSON and
/// the format of the metrics escape the ones within a string. In JSON, the result means the same.
pub(crate) fn escape_control_characters(text: &str) -> Cow<'_, str> {
    let is_unsafe = |character: char| character.is_control() && character != '\n';
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        match is_unsafe(character) {
            true => _ = write!(escaped, "\\u{:04x}", u32::from(character)),
            false => escaped.push(character),
        }
    }
    escaped.into()
}
