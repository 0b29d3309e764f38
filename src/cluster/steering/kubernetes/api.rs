//! A small client of the Kubernetes API, which uses the pod's service account.

use crate::cluster::http;
use crate::config::read_text;
use crate::pem;
use serde_json::Value;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;
use ureq::Agent;
use ureq::http::{Method, Request, StatusCode};
use zeroize::Zeroizing;

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    #[error("{0}")]
    NotFound(String),
    /// The object has changed since it was read.
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Other(String),
}

impl From<String> for ApiError {
    fn from(why: String) -> Self {
        Self::Other(why)
    }
}

/// The requests that mb2u makes. Each path is relative to the API server's root, and has `{namespace}` in place of the
/// pod's namespace.
pub(super) trait Api {
    fn get(&self, path: &str) -> Result<Value, ApiError>;

    /// Creates an object with a server-side apply. Unlike a POST, that can be authorized for one name only.
    fn apply(&self, path: &str, object: &Value) -> Result<Value, ApiError>;

    /// Replaces an object, provided that it still has the `resourceVersion` that `object` gives.
    fn replace(&self, path: &str, object: &Value) -> Result<Value, ApiError>;
}

/// Where the pod finds the API server.
pub(super) struct ApiServer {
    /// A host and a port, as in a URL.
    authority: String,
}

/// A connection to the API server, with the credentials that were current when it was made.
pub(super) struct Connection {
    agent: Agent,
    url: String,
    namespace: String,
    authorization: Zeroizing<String>,
}

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl ApiServer {
    pub fn from_environment() -> Result<Self, String> {
        let Some(host) = variable("KUBERNETES_SERVICE_HOST") else {
            return Err(
                "this works only in a Kubernetes pod, and KUBERNETES_SERVICE_HOST is not set"
                    .into(),
            );
        };
        let port = variable("KUBERNETES_SERVICE_PORT").unwrap_or("443".into());
        let authority =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        Ok(Self { authority })
    }

    /// Returns the address from which this pod reaches the API server. No packet is sent.
    pub fn local_address(&self) -> Option<IpAddr> {
        let server: SocketAddr = self.authority.parse().ok()?;
        let socket = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(server).ok()?;
        Some(socket.local_addr().ok()?.ip())
    }

    /// Reads the service account's files. The kubelet replaces the token before it expires.
    pub fn connect(&self) -> Result<Connection, String> {
        let directory = Path::new(SERVICE_ACCOUNT);
        let read = |name: &str| {
            let text = read_text(&directory.join(name));
            text.map_err(|error| format!("the pod's service account is not mounted: {error}"))
        };
        let authorization = format!("Bearer {}", read("token")?.trim()).into();
        let roots = pem::certificates("", &directory.join("ca.crt"))
            .map_err(|problem| problem.to_string())?;
        Ok(Connection {
            agent: http::agent(&roots, None),
            url: format!("https://{}", self.authority),
            namespace: read("namespace")?.trim().into(),
            authorization,
        })
    }
}

impl Connection {
    fn send(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: String,
    ) -> Result<Value, ApiError> {
        let unreachable = |error: ureq::Error| {
            format!("the API server at {} cannot be reached: {error}", self.url)
        };
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{}", self.url, path.replace("{namespace}", &self.namespace)))
            .header("Authorization", self.authorization.as_str())
            .header("Accept", "application/json")
            .header("Content-Type", content_type)
            .body(body)
            .map_err(|error| unreachable(error.into()))?;
        let request = self.agent.configure_request(request).timeout_global(Some(TIMEOUT)).build();
        let (head, mut body) = self.agent.run(request).map_err(unreachable)?.into_parts();
        let json = body.read_to_vec().map_err(unreachable)?;
        let object: Value = serde_json::from_slice(&json).unwrap_or_default();
        if head.status.is_success() && object["metadata"].is_object() {
            return Ok(object);
        }
        let status = head.status.as_u16();
        let why = object["message"]
            .as_str()
            .map_or(format!("the API server answered with status {status}"), String::from);
        Err(match head.status {
            StatusCode::NOT_FOUND => ApiError::NotFound(why),
            StatusCode::CONFLICT => ApiError::Conflict(why),
            _ => ApiError::Other(why),
        })
    }
}

impl Api for Connection {
    fn get(&self, path: &str) -> Result<Value, ApiError> {
        self.send(Method::GET, path, "application/json", String::new())
    }

    fn apply(&self, path: &str, object: &Value) -> Result<Value, ApiError> {
        let path = format!("{path}?fieldManager=mb2u");
        self.send(Method::PATCH, &path, "application/apply-patch+yaml", object.to_string())
    }

    fn replace(&self, path: &str, object: &Value) -> Result<Value, ApiError> {
        let path = format!("{path}?fieldManager=mb2u");
        self.send(Method::PUT, &path, "application/json", object.to_string())
    }
}
