//! Escapes the control characters in names, so that they cannot reach a terminal.

use std::borrow::Cow;
use std::fmt::Write;

/// Writes each control character as an escape such as `\u001b`. Line feeds are kept, because both JSON and the metrics
/// format already escape those inside strings. Escaped JSON has the same meaning as the original.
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
