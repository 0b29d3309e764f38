//! Key files: the `file` field of a key's table names a file that holds more fields of that table.

use super::error::from_value;
use super::source::Source;
use super::{ConfigError, KeyConfig, Problem, text};
use serde_json::{Map, Value};
use std::path::{Path, PathBuf};

#[derive(Clone, PartialEq)]
pub(crate) struct KeyFile {
    file: PathBuf,
    /// The path of the configuration file, beside which a relative `file` is looked for.
    config: Option<PathBuf>,
    /// The fields of the key's table other than `file`.
    fields: Map<String, Value>,
}

/// Whether an error is in the key's table in the configuration, or in the key file.
pub(super) enum Fault {
    Table(Problem),
    File(ConfigError),
}

/// Resolves the path of a secret file. A relative path is looked for first among systemd's credentials, and then beside
/// the configuration file.
pub(super) fn find_secret(file: &Path, config: Option<&Path>) -> PathBuf {
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from);
    let credential = credentials.map(|directory| directory.join(file)).filter(|path| path.exists());
    credential.unwrap_or_else(|| config.and_then(Path::parent).unwrap_or(Path::new("")).join(file))
}

impl KeyFile {
    /// Removes `file` from a key's table, and returns the key file that it names, if any.
    pub(super) fn take_from(
        key: &mut Value,
        config: Option<&Path>,
    ) -> Result<Option<Self>, Problem> {
        let Some(fields) = key.as_object_mut() else { return Ok(None) };
        let file = fields.remove("file");
        let Some(file) = file else { return Ok(None) };
        let file = file.as_str().ok_or_else(|| Problem::new("file", "write a path in quotes"))?;
        Ok(Some(Self { file: file.into(), config: config.map(Into::into), fields: fields.clone() }))
    }

    /// Reads the key file, and returns its fields merged with those of the key's table.
    pub(super) fn merged(&self) -> Result<Value, Fault> {
        let refuse = |message: String| Fault::Table(Problem::new("file", message));
        let path = &find_secret(&self.file, self.config.as_deref());
        let text = text::tidy(&text::read(path).map_err(|error| refuse(error.to_string()))?);
        let included = Source::parse(Some(path), &text).map_err(Fault::File)?;
        let mut table = self.fields.clone();
        let fields = included.to_json();
        // The file's fields are checked by themselves first, so that an error names the line of the key file.
        from_value::<KeyConfig>(&fields.clone().into())
            .map_err(|problem| Fault::File(included.locate(problem)))?;
        for (field, value) in fields {
            if table.contains_key(&field) {
                return Err(refuse(format!(
                    "`{field}` is set both in the key's table and in its key file; remove one of them"
                )));
            }
            table.insert(field, value);
        }
        Ok(table.into())
    }

    /// Reads the key only if its file is a regular file. A pipe can be read only once, so it is left to [`Self::read`].
    pub(super) fn read_if_regular_file(&self) -> Option<KeyConfig> {
        let path = find_secret(&self.file, self.config.as_deref());
        if path.is_file() { self.read().ok() } else { None }
    }

    pub fn read(&self) -> Result<KeyConfig, Problem> {
        let table = self.merged().map_err(|fault| match fault {
            Fault::Table(problem) => problem,
            Fault::File(error) => Problem::new("file", error.to_string()),
        })?;
        from_value(&table)
    }
}
