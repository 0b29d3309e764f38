//! Reads the certificates, the private key and the password for etcd, and reads them again when their files change.

use super::errors::is_wrong_password;
use super::login::Login;
use crate::cluster::etcd::{CredentialProblems, EtcdError};
use crate::cluster::http;
use crate::config::{ClusterConfig, Problem};
use crate::pem;
use crate::threads::{self, lock};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_rustls::rustls::sign::CertifiedKey;
use ureq::Agent;
use ureq::tls::{ClientCert, PrivateKey};
use x509_cert::der::Decode;

/// The warning about a certificate starts when a fifth of its validity is left, but no earlier than this. Tools such as
/// cert-manager renew a certificate when a third is left.
const MAX_EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);

pub(super) struct Credentials {
    /// The HTTP client. Its connections all use the same certificates.
    pub agent: Agent,
    pub login: Option<Login>,
    /// The validity of whichever certificate of the client's chain expires first.
    validity: Option<Validity>,
}

/// A certificate's period of validity, in time since the Unix epoch.
#[derive(Clone, Copy)]
struct Validity {
    from: Duration,
    until: Duration,
}

impl Validity {
    fn of(certificate: &pem::Certificate) -> Option<Self> {
        let parsed = x509_cert::Certificate::from_der(certificate).ok()?;
        let validity = parsed.tbs_certificate().validity();
        Some(Self {
            from: validity.not_before.to_unix_duration(),
            until: validity.not_after.to_unix_duration(),
        })
    }

    fn warning(self, now: Duration) -> Option<String> {
        let notice = (self.until.saturating_sub(self.from) / 5).min(MAX_EXPIRY_NOTICE);
        let until = jiff::Timestamp::from_second(self.until.as_secs() as i64).ok()?;
        let verb = if now < self.until { "expires" } else { "expired" };
        (now + notice >= self.until).then(|| {
            format!(
                "the client certificate for etcd {verb} at {until}; put a new one in `cert_file`"
            )
        })
    }
}

fn read_client_certificate(
    cert_file: &Path,
    key_file: &Path,
) -> Result<(ClientCert, Option<Validity>), Problem> {
    let chain = pem::certificates("cert_file", cert_file)?;
    let fields = ["cert_file", "key_file"];
    let text = pem::read("key_file", key_file)?;
    // The HTTP client would panic on a key that does not fit the certificate. The file is read only once, so that the
    // key that is checked here is the one that is used, even while the file is being replaced.
    let private_key = pem::private_key_in("key_file", key_file, &text)?;
    CertifiedKey::from_der(chain.clone(), private_key, &pem::provider())
        .map_err(|error| pem::unusable_key(fields, error))?;
    let key = PrivateKey::from_pem(text.as_bytes())
        .map_err(|_| pem::unusable_key(fields, "it is not in PEM format"))?;
    let validity = chain.iter().filter_map(Validity::of).min_by_key(|validity| validity.until);
    Ok((ClientCert::new_with_certs(&http::to_ureq(&chain), key), validity))
}

impl Credentials {
    fn read(config: &ClusterConfig) -> Result<Self, Problem> {
        let roots =
            config.ca_file.as_ref().map(|file| pem::certificates("ca_file", file)).transpose()?;
        let files = config.cert_file.as_ref().zip(config.key_file.as_ref());
        let client =
            files.map(|(cert_file, key_file)| read_client_certificate(cert_file, key_file));
        let (client, validity) = client.transpose()?.unzip();
        let user = config.user.as_ref().zip(config.password_file.as_ref());
        Ok(Self {
            agent: http::agent(&roots.unwrap_or_default(), client),
            login: user.map(|(user, file)| Login::read(user, file)).transpose()?,
            validity: validity.flatten(),
        })
    }
}

/// The identity, size and time of change of each file. It changes whenever a file is written or replaced.
type FileVersions = [Option<(u64, u64, i64, i64)>; 4];

fn file_versions(config: &ClusterConfig) -> FileVersions {
    [&config.ca_file, &config.cert_file, &config.key_file, &config.password_file].map(|file| {
        let metadata = file.as_ref()?.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec()))
    })
}

struct Loaded {
    current: Arc<Credentials>,
    /// Newer credentials that etcd has not accepted yet. A wrong file must not cut an active instance off from etcd, and
    /// a new password cannot reach the files and etcd at the same instant.
    pending: Option<Arc<Credentials>>,
    /// The versions of the files that were last read successfully.
    versions: FileVersions,
    /// Whether the last refresh has found the files unusable.
    has_failed: bool,
}

pub(super) struct CredentialFiles {
    config: ClusterConfig,
    loaded: Mutex<Loaded>,
}

impl CredentialFiles {
    pub fn read(config: &ClusterConfig) -> Result<Self, Problem> {
        let versions = file_versions(config);
        let current = Arc::new(Credentials::read(config)?);
        let loaded = Mutex::new(Loaded { current, pending: None, versions, has_failed: false });
        Ok(Self { config: config.clone(), loaded })
    }

    /// Makes a request with the current credentials. If etcd refuses their password, it tries the pending ones.
    pub fn with_credentials<T>(
        &self,
        mut request: impl FnMut(&Credentials) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let current = lock(&self.loaded).current.clone();
        match request(&current) {
            Err(error) if is_wrong_password(&error) => {
                self.try_pending(request).unwrap_or(Err(error))
            }
            result => result,
        }
    }

    /// Makes a request with the pending credentials, if there are any. They become the current ones if it succeeds.
    fn try_pending<T>(
        &self,
        request: impl FnOnce(&Credentials) -> Result<T, EtcdError>,
    ) -> Option<Result<T, EtcdError>> {
        let tried = lock(&self.loaded).pending.clone()?;
        let result = request(&tried);
        let mut loaded = lock(&self.loaded);
        if result.is_ok()
            && loaded.pending.take_if(|pending| Arc::ptr_eq(pending, &tried)).is_some()
        {
            loaded.current = tried;
            tracing::info!("the new certificates or the new password for etcd are now in use");
        }
        Some(result)
    }

    fn reread_if_changed(&self) -> Result<(), Problem> {
        let versions = file_versions(&self.config);
        if versions != lock(&self.loaded).versions {
            let credentials = Credentials::read(&self.config)?;
            let mut loaded = lock(&self.loaded);
            loaded.pending = Some(Arc::new(credentials));
            loaded.versions = versions;
        }
        Ok(())
    }

    /// Reads the files again if they have changed, and uses the new credentials once `probe` succeeds with them.
    pub fn refresh(
        &self,
        probe: impl FnOnce(&Credentials) -> Result<(), EtcdError>,
    ) -> CredentialProblems {
        let failure = match self.reread_if_changed() {
            Ok(()) => self.try_pending(probe).and_then(Result::err).map(|error| error.to_string()),
            Err(problem) => Some(problem.within(&["cluster"]).to_string()),
        };
        let mut loaded = lock(&self.loaded);
        // One failure is normal, because a certificate and its key are not replaced at the same instant.
        let had_failed = std::mem::replace(&mut loaded.has_failed, failure.is_some());
        let unusable = failure.filter(|_| had_failed).map(|why| {
            format!(
                "the new credentials for etcd do not work yet, so the old ones remain in use: {why}"
            )
        });
        let expiring =
            loaded.current.validity.and_then(|validity| validity.warning(threads::wall_clock()));
        CredentialProblems { unusable, expiring }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_starts_with_a_fifth_of_the_validity_or_30_days_left() {
        let day = |number: u64| Duration::from_secs(number * 86_400);
        for (days_valid, first_warning) in [(10, 8), (365, 335)] {
            let validity = Validity { from: day(0), until: day(days_valid) };
            assert_eq!(validity.warning(day(first_warning) - Duration::from_secs(1)), None);
            assert!(validity.warning(day(first_warning)).unwrap().contains("expires at 197"));
            assert!(validity.warning(day(days_valid)).unwrap().contains("expired at 197"));
        }
    }
}
