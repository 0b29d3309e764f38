//! Reads certificates and private keys from PEM files. The parser's errors are never passed on, because they may quote
//! the file.

use crate::config::{Problem, read_text};
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

pub(crate) type Certificate = CertificateDer<'static>;

#[expect(deprecated, reason = "post-quantum key exchange would need a second cryptography library")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

/// Reads a file that may hold a secret. An error names the configuration's `field`.
pub(crate) fn read(field: &str, file: &Path) -> Result<Zeroizing<String>, Problem> {
    read_text(file).map_err(|error| Problem::new(field, error.to_string()))
}

/// The error names the configuration's `field`, and `what` the file should have held.
fn lacks(field: &str, file: &Path, what: &str) -> Problem {
    Problem::new(field, format!("{} holds no {what} in PEM format", file.display()))
}

pub(crate) fn certificates(field: &str, file: &Path) -> Result<Vec<Certificate>, Problem> {
    let text = read(field, file)?;
    let chain = Certificate::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| lacks(field, file, "certificate"))
}

pub(crate) fn private_key(field: &str, file: &Path) -> Result<PrivateKeyDer<'static>, Problem> {
    private_key_in(field, file, &read(field, file)?)
}

/// Parses the `text` of a file that has already been read.
pub(crate) fn private_key_in(
    field: &str,
    file: &Path,
    text: &str,
) -> Result<PrivateKeyDer<'static>, Problem> {
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| lacks(field, file, "unencrypted private key"))
}

/// The error for a private key that does not fit its certificate. The array names the two fields of the configuration.
pub(crate) fn unusable_key([cert_field, key_field]: [&str; 2], error: impl Display) -> Problem {
    Problem::new(key_field, format!("this private key cannot be used with `{cert_field}`: {error}"))
}

/// Returns the settings of a TLS server that asks for no client certificate. `fields` names the two files.
pub(crate) fn server_config(
    fields: [&str; 2],
    cert_file: &Path,
    key_file: &Path,
) -> Result<ServerConfig, Problem> {
    let chain = certificates(fields[0], cert_file)?;
    let key = private_key(fields[1], key_file)?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| unusable_key(fields, error))
}
