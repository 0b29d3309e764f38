//! Reads certificates and private keys from PEM files. The parser's errors are never passed on, because they may quote
//! the file.

use crate::config::{Problem, read_text};
use std::path::Path;
use std::sync::Arc;
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub(crate) type Certificate = CertificateDer<'static>;

#[expect(deprecated, reason = "post-quantum key exchange would need a second cryptography library")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

/// Reads and parses `file`. An error names the configuration's `field`, and `what` the file should have held.
fn read<T>(
    field: &str,
    file: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Result<T, Problem> {
    let text = read_text(file).map_err(|error| Problem::new(field, error.to_string()))?;
    parse(text.as_bytes()).ok_or_else(|| {
        Problem::new(field, format!("{} holds no {what} in PEM format", file.display()))
    })
}

pub(crate) fn certificates(field: &str, file: &Path) -> Result<Vec<Certificate>, Problem> {
    read(field, file, "certificate", |text| {
        let chain = Certificate::pem_slice_iter(text).collect::<Result<Vec<_>, _>>();
        chain.ok().filter(|chain| !chain.is_empty())
    })
}

pub(crate) fn private_key(field: &str, file: &Path) -> Result<PrivateKeyDer<'static>, Problem> {
    read(field, file, "unencrypted private key", |text| PrivateKeyDer::from_pem_slice(text).ok())
}
