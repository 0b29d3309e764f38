//! Logs in to etcd with a user and a password, and keeps the token that etcd gives in return.

use super::errors::asks_for_new_token;
use crate::cluster::etcd::EtcdError;
use crate::config::{Problem, read_text};
use crate::threads::{self, lock};
use serde_json::{Value, json};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use zeroize::Zeroizing;

/// A refused password is not tried again for this long, because each attempt costs etcd much CPU time.
const RETRY_REFUSED_AFTER: Duration = Duration::from_secs(1);
/// A token is given up if etcd has not answered any request with it for this long. A restored etcd neither accepts nor
/// refuses a token from before the restore, and lets the request time out.
const MAX_UNANSWERED: Duration = Duration::from_secs(2);

/// `None` stands for the lack of a token while etcd has authentication turned off.
type Token = Option<Arc<str>>;

enum State {
    LoggedOut,
    LoggedIn { token: Token, answered_at: Instant },
    Refused { why: String, at: Instant },
}

pub(super) struct Login {
    /// The body of the request to authenticate.
    request: Zeroizing<String>,
    /// This lock is never held during a request, so that a hanging request delays no other thread.
    state: Mutex<State>,
}

impl Login {
    pub fn read(user: &str, password_file: &Path) -> Result<Self, Problem> {
        let refuse = |why: String| Problem::new("password_file", why);
        let text = read_text(password_file).map_err(|error| refuse(error.to_string()))?;
        let password = text.trim_end_matches(['\r', '\n']);
        if password.is_empty() || password.contains('\n') {
            let file = password_file.display();
            return Err(refuse(format!(
                "{file} must hold the password on one line, and nothing else"
            )));
        }
        let request = json!({ "name": user, "password": password }).to_string();
        Ok(Self { request: request.into(), state: Mutex::new(State::LoggedOut) })
    }

    /// Calls `request` with a token, and once more with a new token if etcd refuses the first. `authenticate` posts its
    /// argument to etcd, and returns the response. `is_token_checked` is false if etcd may answer without looking at
    /// the token, in which case a success does not show that the token is still valid.
    pub fn with_token<T>(
        &self,
        is_token_checked: bool,
        authenticate: impl Fn(&str) -> Result<Value, EtcdError>,
        mut request: impl FnMut(Option<&str>) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let mut attempt = || {
            let token = self.token(&authenticate)?;
            let result = request(token.as_deref());
            if is_token_checked || result.is_err() {
                self.record_outcome(&token, result.as_ref().err());
            }
            result
        };
        match attempt() {
            Err(error) if asks_for_new_token(&error) => attempt(),
            result => result,
        }
    }

    fn token(
        &self,
        authenticate: impl Fn(&str) -> Result<Value, EtcdError>,
    ) -> Result<Token, EtcdError> {
        match &*lock(&self.state) {
            State::LoggedIn { token, .. } => return Ok(token.clone()),
            State::Refused { why, at } if threads::elapsed_since(*at) < RETRY_REFUSED_AFTER => {
                return Err(EtcdError::Refused(why.clone()));
            }
            _ => {}
        }
        let token = match authenticate(&self.request) {
            Ok(response) => response["token"].as_str().map(Arc::from),
            // This lets an operator give mb2u its password first, and turn authentication on afterwards.
            Err(error) if error.to_string().contains("authentication is not enabled") => None,
            Err(EtcdError::Refused(why)) => {
                *lock(&self.state) = State::Refused { why: why.clone(), at: threads::now() };
                return Err(EtcdError::Refused(why));
            }
            Err(error) => return Err(error),
        };
        *lock(&self.state) = State::LoggedIn { token: token.clone(), answered_at: threads::now() };
        Ok(token)
    }

    fn record_outcome(&self, used: &Token, error: Option<&EtcdError>) {
        let mut state = lock(&self.state);
        let State::LoggedIn { token, answered_at } = &mut *state else { return };
        if token != used {
            return;
        }
        match error {
            Some(error) if asks_for_new_token(error) => *state = State::LoggedOut,
            Some(EtcdError::Unavailable(_)) => {
                if threads::elapsed_since(*answered_at) >= MAX_UNANSWERED {
                    *state = State::LoggedOut;
                }
            }
            _ => *answered_at = threads::now(),
        }
    }
}
