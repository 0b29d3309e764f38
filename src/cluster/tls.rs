//! Reads the TLS certificates and the private key for the connection to etcd.

use crate::config::{ClusterConfig, Problem};
use crate::pem;
use tokio_rustls::rustls::sign::CertifiedKey;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

pub(super) fn read(config: &ClusterConfig) -> Result<TlsConfig, Problem> {
    let to_ureq = |chain: &[pem::Certificate]| {
        Vec::from_iter(chain.iter().map(|der| Certificate::from_der(der).to_owned()))
    };
    let roots =
        config.ca_file.as_ref().map(|file| pem::certificates("ca_file", file)).transpose()?;
    let provider = pem::provider();
    let mut client = None;
    if let Some((certificate, key)) = config.cert_file.as_ref().zip(config.key_file.as_ref()) {
        let chain = pem::certificates("cert_file", certificate)?;
        let refuse = |error: &dyn std::fmt::Display| {
            Problem::new("key_file", format!("this key cannot be used with `cert_file`: {error}"))
        };
        // Check the key against the certificate here, because the HTTP client would panic on a mismatch.
        CertifiedKey::from_der(chain.clone(), pem::private_key("key_file", key)?, &provider)
            .map_err(|error| refuse(&error))?;
        let text = crate::config::read_text(key).map_err(|error| refuse(&error))?;
        let key = PrivateKey::from_pem(text.as_bytes())
            .map_err(|_| refuse(&"it is not in PEM format"))?;
        client = Some(ClientCert::new_with_certs(&to_ureq(&chain), key));
    }
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&to_ureq(&roots.unwrap_or_default())))
        .client_cert(client)
        .build())
}
