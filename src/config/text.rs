//! Reads a file in whatever encoding an editor saved it, and turns it into text that the TOML parser accepts.

use super::{ConfigError, Problem, limits};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use zeroize::Zeroizing;

/// Reads a text file in UTF-8, UTF-16 or Windows-1252. The text is wiped on drop, because it may hold keys.
pub(crate) fn read(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    let refuse = |message: String| ConfigError {
        file: Some(path.into()),
        ..Problem::new("", message).into()
    };
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(limits::FILE_OCTETS + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(format!("cannot read the file: {error}")))?;
    if bytes.len() as u64 > limits::FILE_OCTETS {
        return Err(refuse(format!(
            "the file is over the limit of {} MiB",
            limits::FILE_OCTETS >> 20
        )));
    }
    let is_utf_8 = std::str::from_utf8(&bytes).is_ok();
    if !is_utf_8 && utf_16_of(&bytes).is_none() {
        blank_comments(&mut bytes);
    }
    let (text, encoding) =
        decode(&bytes).ok_or_else(|| refuse("the file is not text; save it as UTF-8".into()))?;
    // A file that mixes UTF-8 with another encoding is refused, because either reading would garble part of it.
    if encoding == WINDOWS_1252 {
        let line_of =
            |offset| Some(1 + bytes[..offset].iter().filter(|&&octet| octet == b'\n').count());
        let mut chunks = bytes.utf8_chunks();
        let first_invalid_at = chunks.clone().next().map_or(0, |chunk| chunk.valid().len());
        let has_multibyte_utf_8 = chunks.any(|chunk| !chunk.valid().is_ascii());
        if has_multibyte_utf_8 {
            let refusal = refuse(
                "this line is not UTF-8, although other parts of the file are; \
                 save the file as UTF-8, or retype the line"
                    .into(),
            );
            return Err(ConfigError { line: line_of(first_invalid_at), ..refusal });
        }
    }
    if let Some(line) = text.lines().position(|line| !line.is_ascii())
        && !is_utf_8
        && utf_16_of(&bytes).is_none()
    {
        let guess = if encoding == UTF_8 { "UTF-8" } else { "Windows-1252" };
        tracing::warn!(file = ?path, line = line + 1, "the file is not all UTF-8, and this line is read as {guess}");
    }
    Ok(text)
}

/// Replaces the non-ASCII octets in comments with spaces. A comment may be in any code page, and some GBK sequences
/// would be mistaken for UTF-8.
fn blank_comments(bytes: &mut [u8]) {
    let mut lexer = Lexer::default();
    for octet in bytes {
        lexer.advance(*octet);
        let is_in_comment = lexer.closer == Some(b'\n');
        if is_in_comment && !octet.is_ascii() {
            *octet = b' ';
        }
    }
}

/// Detects UTF-16 by its byte order mark, or else by the first character, which in TOML and JSON is ASCII.
fn utf_16_of(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(UTF_16BE),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(UTF_16LE),
        _ => None,
    }
}

/// Decodes `bytes` if they are valid UTF-16, and otherwise returns `None`.
pub(crate) fn from_utf_16(bytes: &[u8]) -> Option<Zeroizing<String>> {
    utf_16_of(bytes).and_then(|_| decode(bytes)).map(|(text, _)| text)
}

/// Returns the text and the encoding that was detected, or `None` if `bytes` are not text.
fn decode(bytes: &[u8]) -> Option<(Zeroizing<String>, &'static Encoding)> {
    let guess = || if std::str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let (encoding, bom_len) =
        Encoding::for_bom(bytes).unwrap_or_else(|| (utf_16_of(bytes).unwrap_or_else(guess), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..])?;
    (!text.contains('\0')).then(|| (Zeroizing::new(text.into_owned()), encoding))
}

/// Repairs what TOML refuses but is unambiguous: CR as a line ending, a DOS end-of-file mark, and `TRUE`, `False` or
/// `0X` in a bare value. Line numbers are preserved.
pub(super) fn tidy(text: &str) -> Zeroizing<String> {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut tidy = Zeroizing::new(String::with_capacity(text.len() + 1));
    for line in text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r')) {
        let start = tidy.len();
        tidy.push_str(line);
        if let Some((key, rest)) = line.split_once('=') {
            let value = rest.split('#').next().unwrap_or(rest);
            if value.trim().bytes().all(|letter| letter.is_ascii_alphanumeric()) {
                tidy[start + key.len() + 1..][..value.len()].make_ascii_lowercase();
            }
        }
        tidy.push('\n');
    }
    tidy
}

/// Tracks whether an octet is inside a TOML string or comment. Both end at the end of the line, at the latest.
#[derive(Default)]
struct Lexer {
    /// The octet that ends the current string or comment, or `None` outside both.
    closer: Option<u8>,
    /// Whether the previous octet was a backslash that escapes the next one.
    is_escaped: bool,
}

impl Lexer {
    /// Consumes the next octet, and returns whether the lexer was outside any string or comment before that octet.
    fn advance(&mut self, octet: u8) -> bool {
        let was_outside = self.closer.is_none();
        self.closer = match (self.closer, octet) {
            (_, b'\n' | b'\r') => None,
            (Some(closer), _) if octet == closer && !self.is_escaped => None,
            (Some(closer), _) => Some(closer),
            (None, b'"' | b'\'') => Some(octet),
            (None, b'#') => Some(b'\n'),
            (None, _) => None,
        };
        self.is_escaped = !self.is_escaped && octet == b'\\' && self.closer == Some(b'"');
        was_outside
    }
}

/// Refuses text with too many tables or values before it is parsed, because the parser uses a kilobyte of memory per
/// table.
pub(super) fn check_size(text: &str) -> Result<(), Problem> {
    let mut lexer = Lexer::default();
    let (mut tables, mut values) = (0, 0);
    for octet in text.bytes() {
        let is_syntax = lexer.advance(octet);
        if !is_syntax {
            continue;
        }
        tables += usize::from(matches!(octet, b'[' | b'{' | b'.'));
        values += usize::from(matches!(octet, b'=' | b','));
    }
    let (max_tables, max_values) = (limits::FILE_TABLES, limits::FILE_VALUES);
    if tables > max_tables || values > max_values {
        let message = format!(
            "the file is over the limit of {max_tables} tables and lists, or of {max_values} values"
        );
        return Err(Problem::new("", message));
    }
    Ok(())
}

/// Returns the access token in the text of a token file, or `None` unless the text is one word of ASCII.
pub(crate) fn token_in(text: &str) -> Option<&str> {
    let token = text.trim();
    (!token.is_empty() && token.bytes().all(|octet| octet.is_ascii_graphic())).then_some(token)
}
