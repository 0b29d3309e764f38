//! From TOML text and flags to a [`Config`].

use super::error::{from_value, unknown_key};
use super::{Config, ConfigError, Kind, Object, Problem, text};
use serde_json::{Map, Value};
use std::path::{Path, PathBuf};
use toml::de::{DeTable, DeValue};

const TABLES: [&str; 5] = ["runtime", "timers", "keys", "bearers", "calls"];

/// They look like what TOML wants, so the parser's own message would puzzle.
const WORD_PROCESSOR_MARKS: [char; 5] = ['\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

/// The required keys of a bearer, but for `bmsc`. Offline work uses it when the file has none.
pub(crate) const SIMPLEST_BEARER: &str = r#"
tmgi = "00000199f907"
source = "192.0.2.4"
general_purpose = "239.10.0.1:40000"
general_purpose_ssrc = 0x11223344
subchannel_address = "239.10.0.2"
subchannel_ports = "40002-49999"
"#;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// For sockets: a call beyond loopback must say who sends to it.
    Live,
    /// For captures: there is always a bearer.
    Offline,
    Embedded,
}

/// Values from flags, which win over the file's.
#[derive(Clone, Default)]
pub(crate) struct Overrides {
    pub runtime: Map<String, Value>,
    pub timers: Map<String, Value>,
    /// For every bearer of the file.
    pub bearer: Map<String, Value>,
}

impl Overrides {
    fn apply(&self, tables: &mut Map<String, Value>) {
        let merge = |table: &mut Value, values: &Map<String, Value>| {
            if let Some(table) = table.as_object_mut() {
                table.extend(values.clone());
            }
        };
        merge(&mut tables["runtime"], &self.runtime);
        merge(&mut tables["timers"], &self.timers);
        for bearer in tables["bearers"].as_object_mut().into_iter().flat_map(Map::values_mut) {
            merge(bearer, &self.bearer);
        }
    }

    /// The flag that set the value at `path`.
    fn flag_for(&self, path: &[String]) -> Option<String> {
        let (values, key) = match path {
            [table, key] if table == "runtime" => (&self.runtime, key),
            [table, key] if table == "timers" => (&self.timers, key),
            [table, _, key] if table == "bearers" => (&self.bearer, key),
            _ => return None,
        };
        values.contains_key(key).then(|| format!("--{}", key.replace('_', "-")))
    }
}

/// A TOML text that can say on which line a key stands.
struct Source<'a> {
    file: Option<&'a Path>,
    text: &'a str,
    table: DeTable<'a>,
}

impl<'a> Source<'a> {
    fn parse(file: Option<&'a Path>, text: &'a str) -> Result<Self, ConfigError> {
        text::check_size(text)
            .map_err(|problem| ConfigError { file: file.map(Into::into), ..problem.into() })?;
        // The parser's own rendering would quote the line, and with it any key.
        let table = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = line_at(text, at);
            let written = text.lines().nth(line - 1).unwrap_or("");
            let key = written.split_once('=').map(|pair| pair.0);
            let message = match written.contains(WORD_PROCESSOR_MARKS) {
                true => "not valid TOML: retype its curly quotes or no-break spaces as plain ones"
                    .into(),
                false => format!("not valid TOML: {}", error.message()),
            };
            let problem = Problem::new(key.unwrap_or("").trim(), message);
            ConfigError { file: file.map(Into::into), line: Some(line), problem }
        })?;
        Ok(Self { file, text, table: table.into_inner() })
    }

    fn locate(&self, problem: Problem) -> ConfigError {
        let (mut table, mut line) = (Some(&self.table), None);
        for part in &problem.path {
            let Some((key, value)) = table.and_then(|table| table.get_key_value(part.as_str()))
            else {
                break;
            };
            (table, line) =
                (value.get_ref().as_table(), Some(line_at(self.text, key.span().start)));
        }
        ConfigError { file: self.file.map(Into::into), line, problem }
    }

    fn to_json(&self) -> Map<String, Value> {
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
    // No field takes a fraction, so this stands for any value that none could take.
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

pub(super) fn parse(
    purpose: Purpose,
    file: Option<&Path>,
    text: &str,
    overrides: &Overrides,
) -> Result<Config, ConfigError> {
    let text = text::tidy(text);
    let source = Source::parse(file, &text)?;
    let mut tables = source.to_json();
    for table in TABLES {
        tables.entry(table).or_insert_with(|| Map::new().into());
    }
    if purpose == Purpose::Offline && tables["bearers"].as_object().is_some_and(Map::is_empty) {
        tables["bearers"]["default"] = Source::parse(None, SIMPLEST_BEARER)?.to_json().into();
        tables["bearers"]["default"]["bmsc"] = "127.0.0.1:6000".into();
    }
    overrides.apply(&mut tables);
    for (name, key) in tables["keys"].as_object_mut().into_iter().flatten() {
        include_key_file(&source, name, key)?;
    }
    build(purpose, &tables).map_err(|problem| match overrides.flag_for(&problem.path) {
        Some(flag) => Problem::new(&flag, problem.message).into(),
        None => source.locate(problem),
    })
}

/// Replaces `file` in a key's table with the fields that the file holds.
fn include_key_file(source: &Source, name: &str, key: &mut Value) -> Result<(), ConfigError> {
    let Some((file, key)) = key.as_object_mut().and_then(|key| Some((key.remove("file")?, key)))
    else {
        return Ok(());
    };
    let refuse =
        |message: String| source.locate(Problem::new("file", message).within(&["keys", name]));
    let file = file.as_str().ok_or_else(|| refuse("write a path in quotes".into()))?;
    let credential =
        std::env::var_os("CREDENTIALS_DIRECTORY").map(|dir| PathBuf::from(dir).join(file));
    let beside = || source.file.and_then(Path::parent).unwrap_or(Path::new("")).join(file);
    let path = credential.filter(|path| path.exists()).unwrap_or_else(beside);
    let text = text::tidy(&text::read(&path).map_err(|error| refuse(error.to_string()))?);
    let included = Source::parse(Some(&path), &text)?;
    let fields = included.to_json();
    from_value::<super::KeyConfig>(&fields.clone().into())
        .map_err(|problem| included.locate(problem))?;
    for (field, value) in fields {
        if key.insert(field.clone(), value).is_some() {
            return Err(refuse(format!("`{field}` stands both here and in that file; remove one")));
        }
    }
    Ok(())
}

fn build(purpose: Purpose, tables: &Map<String, Value>) -> Result<Config, Problem> {
    if let Some(unknown) = tables.keys().find(|table| !TABLES.contains(&table.as_str())) {
        return Err(Problem::new(unknown, unknown_key(unknown, TABLES.into_iter())));
    }
    let runtime = from_value(&tables["runtime"]).and_then(super::Runtime::validated);
    let timers = from_value(&tables["timers"]).and_then(super::Timers::validated);
    let mut config = Config {
        runtime: runtime.map_err(|problem| problem.within(&["runtime"]))?,
        timers: timers.map_err(|problem| problem.within(&["timers"]))?,
        catalog: super::Catalog::new(purpose == Purpose::Live),
    };
    for kind in Kind::ALL {
        let table = kind.plural();
        let objects = tables[table].as_object();
        let shape = || Problem::new(table, format!("write each one as a table, [{table}.NAME]"));
        for (name, value) in objects.ok_or_else(shape)? {
            Object::parse(kind, value)
                .and_then(|object| config.catalog.put(name.as_str().into(), object))
                .map_err(|problem| problem.within(&[table, name]))?;
        }
    }
    Ok(config)
}
