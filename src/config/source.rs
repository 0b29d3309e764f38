//! Parses TOML text into JSON values, and finds the line on which a value was written.

use super::{ConfigError, Problem, text};
use serde_json::{Map, Value};
use std::path::Path;
use toml::de::{DeTable, DeValue};

/// A no-break space and curly quotes. They look like valid TOML, so the parser's own message would be confusing.
const WORD_PROCESSOR_MARKS: [char; 5] = ['\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

/// Parsed TOML text that can tell on which line a setting is.
pub(super) struct Source<'a> {
    file: Option<&'a Path>,
    text: &'a str,
    table: DeTable<'a>,
}

impl<'a> Source<'a> {
    pub fn parse(file: Option<&'a Path>, text: &'a str) -> Result<Self, ConfigError> {
        text::check_size(text)
            .map_err(|problem| ConfigError { file: file.map(Into::into), ..problem.into() })?;
        // The parser's own error text would quote the line, which may contain key material.
        let table = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = line_at(text, at);
            let written = text.lines().nth(line - 1).unwrap_or("");
            let key = written.split_once('=').map(|(key, _)| key);
            let message = match written.contains(WORD_PROCESSOR_MARKS) {
                true => "not valid TOML: retype the line's curly quotes or no-break spaces as plain ones"
                    .into(),
                false => format!("not valid TOML: {}", error.message()),
            };
            let problem = Problem::new(key.unwrap_or("").trim(), message);
            ConfigError { file: file.map(Into::into), line: Some(line), problem }
        })?;
        Ok(Self { file, text, table: table.into_inner() })
    }

    /// Adds the file and the line to a problem. If the field is not in the text, the line is that of its table.
    pub fn locate(&self, problem: Problem) -> ConfigError {
        let mut table = Some(&self.table);
        let mut line = None;
        for part in &problem.path {
            let Some((key, value)) = table.and_then(|table| table.get_key_value(part.as_str()))
            else {
                break;
            };
            table = value.get_ref().as_table();
            line = Some(line_at(self.text, key.span().start));
        }
        ConfigError { file: self.file.map(Into::into), line, problem }
    }

    pub fn to_json(&self) -> Map<String, Value> {
        table_to_json(&self.table)
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&octet| octet == b'\n').count()
}

fn table_to_json(table: &DeTable) -> Map<String, Value> {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), to_json(value.get_ref()))).collect()
}

fn to_json(value: &DeValue) -> Value {
    // No field accepts a fraction, so 0.5 stands in for any value that JSON cannot hold or no field accepts.
    let unusable = || Value::from(0.5);
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| unusable(), Value::from),
        DeValue::Boolean(truth) => (*truth).into(),
        DeValue::Array(items) => items.iter().map(|item| to_json(item.get_ref())).collect(),
        DeValue::Table(table) => table_to_json(table).into(),
        DeValue::Float(_) | DeValue::Datetime(_) => unusable(),
    }
}
