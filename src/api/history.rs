//! The handlers of the history's routes.

use super::error::ApiError;
use super::request::{ApiResult, Target, query};
use crate::config::Problem;
use crate::history::{CallScope, HistoryError, Query, Reader, Time};
use crate::runtime::Handle;
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use tokio::sync::Semaphore;

const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;
const DEFAULT_TIMELINE_MS: i64 = 60 * 60 * 1000;

/// Queries run one at a time, so that slow ones cannot take the threads that `/metrics` needs.
static TURN: Semaphore = Semaphore::const_new(1);

fn time_parameter(target: &Target, name: &str) -> Result<Option<Time>, Problem> {
    target.nonempty_parameter(name, "write a time in RFC 3339, such as 2027-01-31T10:02:00Z")
}

fn parse_query(handle: &Handle, target: &Target) -> Result<Query, Problem> {
    let from = time_parameter(target, "from")?.unwrap_or(Time::EARLIEST);
    let to = time_parameter(target, "to")?.unwrap_or(Time::LATEST);
    if to < from {
        return Err(Problem::new("to", "the period ends before it begins"));
    }
    let limit_remedy = format!("write a number from 1 to {MAX_LIMIT}");
    let limit = target.nonempty_parameter("limit", &limit_remedy)?.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(Problem::new("limit", limit_remedy));
    }
    let call = target.text("call").map(|name| CallScope {
        config: handle.view().desired.catalog.call(&name).cloned(),
        name: name.into(),
    });
    let after = target
        .nonempty_parameter("after", "write the `cursor` of the last record that you have")?;
    Ok(Query { call, area: target.text("area"), from, to, after, limit })
}

async fn read<T: Serialize>(
    handle: Handle,
    work: impl FnOnce(&Reader) -> Result<T, HistoryError> + Send + 'static,
) -> ApiResult {
    let turn = TURN.acquire().await;
    let answer = query(handle, move |handle| {
        // The turn lasts as long as the work, even if the client has gone.
        let _turn = turn;
        let records = handle.history.reader().and_then(|reader| work(&reader));
        Ok(records.map(|records| Json(records).into_response()))
    });
    answer.await?.map_err(|error| match error {
        HistoryError::TurnedOff => ApiError::new(StatusCode::CONFLICT, error.to_string()),
        _ => ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("cannot read the history: {error}"),
        ),
    })
}

pub(super) async fn bursts(State(handle): State<Handle>, target: Target) -> ApiResult {
    let query = parse_query(&handle, &target)?;
    read(handle, move |reader| reader.bursts(&query)).await
}

pub(super) async fn events(State(handle): State<Handle>, target: Target) -> ApiResult {
    let query = parse_query(&handle, &target)?;
    read(handle, move |reader| reader.events(&query)).await
}

pub(super) async fn timeline(State(handle): State<Handle>, target: Target) -> ApiResult {
    let mut query = Query { after: None, ..parse_query(&handle, &target)? };
    if query.call.is_none() {
        return Err(Problem::new("call", "give the name of a call").into());
    }
    if target.text("from").is_none() {
        query.from = query.to.min(Time::now()).plus_ms(-DEFAULT_TIMELINE_MS);
    }
    read(handle, move |reader| reader.timeline(&query, Time::now())).await
}
