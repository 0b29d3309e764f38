//! From a file as an editor saved it to text that TOML accepts.

use super::{ConfigError, Problem, limits};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use zeroize::Zeroizing;

pub(crate) fn read(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    let refuse = |message: String| ConfigError {
        file: Some(path.into()),
        ..Problem::new("", message).into()
    };
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(limits::FILE_OCTETS + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > limits::FILE_OCTETS {
        return Err(refuse(format!(
            "the file is over the limit of {} MiB",
            limits::FILE_OCTETS >> 20
        )));
    }
    let (text, encoding) =
        decode(&bytes).ok_or_else(|| refuse("this is not text; save it as UTF-8".into()))?;
    if encoding == WINDOWS_1252 {
        let line_of =
            |offset| Some(1 + bytes[..offset].iter().filter(|&&octet| octet == b'\n').count());
        let mut chunks = bytes.utf8_chunks();
        let first_stray = chunks.clone().next().map_or(0, |chunk| chunk.valid().len());
        if chunks.any(|chunk| !chunk.valid().is_ascii()) {
            let refusal = refuse(
                "this line is not UTF-8, though the file has UTF-8 in it; retype the line".into(),
            );
            return Err(ConfigError { line: line_of(first_stray), ..refusal });
        }
        if let Some(line) =
            text.lines().position(|line| !line.split('#').next().unwrap_or(line).is_ascii())
        {
            tracing::warn!(file = ?path, line = line + 1, "the file is not UTF-8, so this line is read as Windows-1252");
        }
    }
    Ok(text)
}

fn decode(bytes: &[u8]) -> Option<(Zeroizing<String>, &'static Encoding)> {
    let (encoding, bom_len) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        // A configuration starts with an ASCII character.
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ if std::str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..])?;
    (!text.contains('\0')).then(|| (Zeroizing::new(text.into_owned()), encoding))
}

/// Mends what TOML refuses and has one plain meaning: CR as a line end, a DOS end-of-file mark,
/// and `TRUE`, `False` or `0X` as a bare value. Line numbers stay as they are.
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

/// The parser takes a kilobyte for each table, so a file of nothing else is refused beforehand.
pub(super) fn check_size(text: &str) -> Result<(), Problem> {
    let (mut tables, mut values) = (0, 0);
    let (mut closer, mut escaped) = (None, false);
    for octet in text.bytes() {
        match (closer, octet) {
            (_, b'\n') => closer = None,
            (Some(_), _) if escaped => {}
            (Some(_), _) => closer = closer.filter(|&closer| closer != octet),
            (None, b'"' | b'\'') => closer = Some(octet),
            (None, b'#') => closer = Some(b'\n'),
            (None, b'[' | b'{' | b'.') => tables += 1,
            (None, b'=' | b',') => values += 1,
            (None, _) => {}
        }
        escaped = !escaped && octet == b'\\' && closer == Some(b'"');
    }
    let (most_tables, most_values) = (limits::FILE_TABLES, limits::FILE_VALUES);
    if tables > most_tables || values > most_values {
        let message = format!(
            "the file is over the limit of {most_tables} tables and lists, or of {most_values} values"
        );
        return Err(Problem::new("", message));
    }
    Ok(())
}
