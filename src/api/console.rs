//! The routes under `/console/`. They are internal to the console, and not part of the API.

use super::error::ApiError;
use super::request::{ApiResult, Target, query};
use crate::console::{self, Listing, Overview, SECURITY_HEADERS, Snapshot};
use crate::runtime::{Handle, Refusal};
use crate::threads::lock;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

pub(super) const PREFIX: &str = "/console/";
/// Requests within this time share one snapshot, so more viewers cost the workers nothing more.
const SNAPSHOT_LIFETIME: Duration = Duration::from_secs(1);
const DEFAULT_ROWS: usize = 100;
const MAX_ROWS: usize = 500;

/// When a snapshot was taken, and the snapshot. Its memory is released soon after the last request.
type CachedSnapshot = (Instant, Weak<Snapshot>);

#[derive(Clone, Default)]
struct SnapshotCache(Arc<Mutex<Option<CachedSnapshot>>>);

impl SnapshotCache {
    /// Returns a recent snapshot. Call this on one of the API's blocking threads.
    fn get(&self, handle: &Handle) -> Result<Arc<Snapshot>, Refusal> {
        let mut latest = lock(&self.0);
        let recent = latest.as_ref().filter(|(taken, _)| taken.elapsed() < SNAPSHOT_LIFETIME);
        if let Some(snapshot) = recent.and_then(|(_, snapshot)| snapshot.upgrade()) {
            return Ok(snapshot);
        }
        let snapshot = Arc::new(Snapshot::take(handle)?);
        *latest = Some((Instant::now(), Arc::downgrade(&snapshot)));
        let kept = snapshot.clone();
        tokio::spawn(async move {
            tokio::time::sleep(SNAPSHOT_LIFETIME).await;
            drop(kept);
        });
        Ok(snapshot)
    }
}

/// Answers a request from a recent snapshot of the groups.
async fn with_snapshot(
    handle: Handle,
    cache: SnapshotCache,
    answer: impl FnOnce(&Handle, &Snapshot) -> Result<Response, Refusal> + Send + 'static,
) -> ApiResult {
    query(handle, move |handle| answer(handle, &*cache.get(handle)?)).await
}

async fn overview(
    State(handle): State<Handle>,
    Extension(cache): Extension<SnapshotCache>,
) -> ApiResult {
    with_snapshot(handle, cache, |handle, snapshot| {
        Ok(Json(Overview::new(handle, snapshot)?).into_response())
    })
    .await
}

async fn groups(
    State(handle): State<Handle>,
    Extension(cache): Extension<SnapshotCache>,
    target: Target,
) -> ApiResult {
    let count = |name| target.nonempty_parameter::<usize>(name, "write a whole number");
    let listing = Listing {
        filter: target.filter()?,
        sort: target.choice("sort")?,
        is_descending: target.flag("descending")?,
        offset: count("offset")?.unwrap_or(0),
        limit: count("limit")?.unwrap_or(DEFAULT_ROWS).min(MAX_ROWS),
    };
    with_snapshot(handle, cache, move |_, snapshot| {
        Ok(Json(snapshot.list(&listing)).into_response())
    })
    .await
}

async fn group(
    State(handle): State<Handle>,
    Extension(cache): Extension<SnapshotCache>,
    target: Target,
) -> ApiResult {
    let call = target.text("call").unwrap_or_default();
    with_snapshot(handle, cache, move |_, snapshot| Ok(Json(snapshot.group(&call)).into_response()))
        .await
}

/// Returns the embedded file that a request's path names, if there is one.
pub(super) fn file(uri: &Uri) -> Option<Response> {
    let (media_type, content) = console::file(uri.path().strip_prefix(PREFIX)?)?;
    Some(([(CONTENT_TYPE, media_type)], content).into_response())
}

pub(super) async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub(super) fn router() -> Router<Handle> {
    let page_file = get(async |uri: Uri| {
        file(&uri).ok_or(ApiError::new(StatusCode::NOT_FOUND, "there is no such file"))
    });
    Router::new()
        .route("/console", get(async || Redirect::temporary("console/")))
        .route(PREFIX, page_file.clone())
        .route("/console/{file}", page_file)
        .route("/console/overview", get(overview))
        .route("/console/groups", get(groups))
        .route("/console/group", get(group))
        .route("/console/timeline", get(super::history::timeline))
        .route_layer(Extension(SnapshotCache::default()))
        .route_layer(middleware::map_response(add_security_headers))
}
