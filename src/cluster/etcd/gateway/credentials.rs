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
    if let (Some(cert_file), Some(key_file)) = (&config.cert_file, &config.key_file) {
        let chain = pem::certificates("cert_file", cert_file)?;
        let refuse = |error: &dyn std::fmt::Display| {
            Problem::new(
                "key_file",
                format!("this private key cannot be used with `cert_file`: {error}"),
            )
        };
        let private_key = pem::private_key("key_file", key_file)?;
        // Check the key against the certificate here, because the HTTP client would panic on a mismatch.
        CertifiedKey::from_der(chain.clone(), private_key, &provider)
            .map_err(|error| refuse(&error))?;
        let text = crate::config::read_text(key_file).map_err(|error| refuse(&error))?;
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
