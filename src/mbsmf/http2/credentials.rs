//! Reads the token, the certificates and the private keys that an `[mbsmf]` table names.

use crate::config::{LinkConfig, LinkConfigs, MbsmfConfig, Problem, token_in};
use crate::pem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

/// The name of HTTP/2 in a TLS handshake (ALPN).
pub const H2: &[u8] = b"h2";

/// Reads the files of all `[mbsmf]` tables once, to find any mistake in them.
pub(crate) fn check_files(links: &LinkConfigs) -> Result<(), Problem> {
    for (link, config) in links {
        let LinkConfig::Mbsmf(config) = config else { continue };
        let locate = |problem: Problem| problem.within(&["mbsmf", &link.name]);
        TokenFile::new(config.token_file.clone()).read().map_err(locate)?;
        connector(config).map_err(locate)?;
        acceptor(config).map_err(locate)?;
    }
    Ok(())
}

pub struct TokenFile {
    path: Option<PathBuf>,
    last_good: Option<Zeroizing<String>>,
}

impl TokenFile {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, last_good: None }
    }

    /// Returns the file's token, or `None` if no file is configured. While the file is unusable, as it
    /// may be during its replacement, this returns the last token that it held.
    pub fn read(&mut self) -> Result<Option<Zeroizing<String>>, Problem> {
        match self.path.as_deref().map(read_token) {
            Some(Ok(token)) => self.last_good = Some(token),
            Some(Err(problem)) if self.last_good.is_none() => return Err(problem),
            _ => {}
        }
        Ok(self.last_good.clone())
    }
}

fn read_token(file: &Path) -> Result<Zeroizing<String>, Problem> {
    let text = pem::read("token_file", file)?;
    let Some(token) = token_in(&text) else {
        let remedy = "must hold only the access token, as one word of ASCII";
        return Err(Problem::new("token_file", format!("{} {remedy}", file.display())));
    };
    Ok(Zeroizing::new(token.into()))
}

pub fn connector(config: &MbsmfConfig) -> Result<TlsConnector, Problem> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = &config.ca_file {
        for certificate in pem::certificates("ca_file", file)? {
            let refuse =
                |error| Problem::new("ca_file", format!("a certificate is invalid: {error}"));
            roots.add(certificate).map_err(refuse)?;
        }
    }
    let builder = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
        .with_root_certificates(roots);
    let mut tls = match (&config.cert_file, &config.key_file) {
        (Some(cert_file), Some(key_file)) => {
            let chain = pem::certificates("cert_file", cert_file)?;
            let key = pem::private_key("key_file", key_file)?;
            let with_key = builder.with_client_auth_cert(chain, key);
            with_key.map_err(|error| pem::unusable_key(["cert_file", "key_file"], error))?
        }
        _ => builder.with_no_client_auth(),
    };
    tls.alpn_protocols = vec![H2.into()];
    Ok(Arc::new(tls).into())
}

/// Returns the TLS settings of `notify_listen`, or `None` if it is served in cleartext.
pub fn acceptor(config: &MbsmfConfig) -> Result<Option<TlsAcceptor>, Problem> {
    let (Some(cert_file), Some(key_file)) = (&config.notify_cert_file, &config.notify_key_file)
    else {
        return Ok(None);
    };
    let mut tls = pem::server_config(["notify_cert_file", "notify_key_file"], cert_file, key_file)?;
    tls.alpn_protocols = vec![H2.into(), b"http/1.1".into()];
    Ok(Some(Arc::new(tls).into()))
}
