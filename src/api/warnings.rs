//! Warnings about requests that are probably mistakes but are not refused. They go into a `Warning` header and into the
//! log.

use crate::config::hide_keys;
use crate::threads::lock;
use axum::extract::Request;
use axum::http::{HeaderValue, header::WARNING};
use axum::middleware::Next;
use axum::response::Response;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The most warnings in one response, and the most that are logged per `PERIOD`.
const MAX_WARNINGS: usize = 10;
const PERIOD: Duration = Duration::from_secs(5);
/// The start of a `Warning` header: the code for a miscellaneous persistent warning, and the sender's name.
const PREFIX: &str = "299 mb2u ";

/// Adds each warning to the response as a `Warning` header, and logs it unless too many have been logged lately.
pub(super) fn add(answer: &mut Response, warnings: impl IntoIterator<Item = String>) {
    // The start of the current period, and the number of warnings in it.
    static LOGGED: Mutex<Option<(Instant, usize)>> = Mutex::new(None);
    for warning in warnings.into_iter().take(MAX_WARNINGS).map(|warning| hide_keys(&warning)) {
        let mut logged = lock(&LOGGED);
        if logged.is_some_and(|(since, _)| since.elapsed() >= PERIOD) {
            *logged = None;
        }
        let (_, count) = logged.get_or_insert((Instant::now(), 0));
        *count += 1;
        if *count <= MAX_WARNINGS {
            tracing::warn!("{warning}");
        }
        // The header's text is a quoted string, which is kept to ASCII without quotes or backslashes.
        let plain = warning
            .replace('"', "'")
            .replace(|letter: char| !letter.is_ascii() || letter == '\\', "?");
        if let Ok(value) = HeaderValue::try_from(format!("{PREFIX}\"{plain}\"")) {
            answer.headers_mut().append(WARNING, value);
        }
    }
}

/// Returns the text of a `Warning` header that [`add`] wrote.
pub(super) fn text_of(header: &HeaderValue) -> Option<&str> {
    Some(header.to_str().ok()?.strip_prefix(PREFIX)?.trim_matches('"'))
}

/// Returns a warning for each query parameter that is ignored. Only names are quoted, because a value may be a secret.
pub(super) fn about_query(query: &str, known: &[&str]) -> impl Iterator<Item = String> {
    query.split('&').filter(|pair| !pair.is_empty()).filter_map(|pair| {
        let name: String = pair.chars().take_while(|letter| *letter != '=').take(40).collect();
        let why = match known {
            [] => "this route takes no parameters".into(),
            _ if !known.contains(&&*name) => {
                format!("this route takes only {}", known.join(" and "))
            }
            _ if !pair.contains('=') => "it has no value".into(),
            _ => return None,
        };
        Some(format!("the query parameter {name:?} is ignored: {why}"))
    })
}

pub(super) async fn warn_about_query(known: Arc<[&str]>, request: Request, next: Next) -> Response {
    let query = request.uri().query().unwrap_or("");
    let warnings: Vec<_> = about_query(query, &known).take(MAX_WARNINGS).collect();
    let mut answer = next.run(request).await;
    add(&mut answer, warnings);
    answer
}
