//! The HTTP client for etcd, for the health check of the participating function, and for the Kubernetes API.

use crate::pem;
use ureq::Agent;
use ureq::tls::{Certificate, ClientCert, RootCerts, TlsConfig};

pub(super) fn to_ureq(chain: &[pem::Certificate]) -> Vec<Certificate<'static>> {
    chain.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
}

/// Returns a client that trusts only `roots`, uses no proxy, follows no redirect, and returns a response of any status.
pub(super) fn agent(roots: &[pem::Certificate], client: Option<ClientCert>) -> Agent {
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(pem::provider())
        .root_certs(RootCerts::new_with_certs(&to_ureq(roots)))
        .client_cert(client);
    let settings = Agent::config_builder()
        .tls_config(tls.build())
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false);
    settings.build().into()
}
