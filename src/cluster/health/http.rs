//! The health check of `health_url`.

use super::HealthProbe;
use crate::cluster::http;
use std::time::Duration;
use ureq::Agent;

const TIMEOUT: Duration = Duration::from_secs(1);

pub(in crate::cluster) struct HttpProbe {
    agent: Agent,
    url: String,
}

impl HttpProbe {
    pub fn new(url: &str) -> Self {
        Self { agent: http::agent(&[], None), url: url.into() }
    }
}

impl HealthProbe for HttpProbe {
    fn probe(&mut self) -> Result<(), String> {
        // Each probe makes a new connection, which also shows that the server still accepts connections.
        let request = self.agent.get(&self.url).header("Connection", "close");
        match request.config().timeout_global(Some(TIMEOUT)).build().call() {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => {
                Err(format!("`health_url` answered with status {}", response.status().as_u16()))
            }
            Err(ureq::Error::Timeout(_)) => {
                Err(format!("`health_url` did not answer within {} s", TIMEOUT.as_secs()))
            }
            Err(error) => Err(format!("`health_url` cannot be reached: {error}")),
        }
    }
}
