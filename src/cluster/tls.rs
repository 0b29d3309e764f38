//! The certificates for etcd.

use crate::config::{ClusterConfig, Problem};
use crate::pem;
use tokio_rustls::rustls::sign::CertifiedKey;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

pub(super) fn read(config: &ClusterConfig) -> Result<TlsConfig, Problem> {
    let own = |chain: &[pem::Certificate]| {
        Vec::from_iter(chain.iter().map(|it| Certificate::from_der(it).to_owned()))
    };
    let roots =
        config.ca_file.as_ref().map(|file| pem::certificates("ca_file", file)).transpose()?;
    let (provider, mut client) = (pem::provider(), None);
    if let Some((certificate, key)) = config.cert_file.as_ref().zip(config.key_file.as_ref()) {
        let chain = pem::certificates("cert_file", certificate)?;
        let refuse = |error: &dyn std::fmt::Display| {
            Problem::new("key_file", format!("it cannot serve `cert_file`: {error}"))
        };
        // The client would panic over a key that does not fit.
        CertifiedKey::from_der(chain.clone(), pem::private_key("key_file", key)?, &provider)
            .map_err(|it| refuse(&it))?;
        let text = crate::config::read_text(key).map_err(|it| refuse(&it))?;
        let key = PrivateKey::from_pem(text.as_bytes()).map_err(|_| refuse(&"it is not in PEM"))?;
        client = Some(ClientCert::new_with_certs(&own(&chain), key));
    }
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&own(&roots.unwrap_or_default())))
        .client_cert(client)
        .build())
}
