//! The handlers that apply edits, either singly or as a batch.

use super::activity::set_working;
use super::error::ApiError;
use super::request::{ApiResult, Target, job};
use super::warnings;
use crate::announcement::Report;
use crate::config::{Host, Kind, Name, Problem, from_value};
use crate::runtime::{Edit, Effect, Handle, Outcome, RefusedTransaction, Resolver};
use crate::subchannel::Order;
use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use percent_encoding::percent_decode_str;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::time::Instant;

/// One request of a batch.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchRequest {
    /// The request's HTTP method: `PUT`, `PATCH`, `DELETE` or `POST`.
    method: String,
    /// The request's path, such as `/v1/calls/fire`, percent-encoded as in a URL.
    path: String,
    /// The request's body: a JSON object or, for a listening report, its XML as a string.
    #[serde(default)]
    #[schemars(schema_with = "object_or_text")]
    body: Value,
}

/// The response that one request of a batch would have received by itself.
#[derive(Serialize, JsonSchema)]
pub(super) struct BatchAnswer {
    /// The HTTP status code.
    status: u16,
    /// The response's body, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "super::schemas::any_object")]
    body: Option<Value>,
}

fn object_or_text(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "anyOf": [{ "type": "object" }, { "type": "string" }, { "type": "null" }] })
}

fn status_of(outcome: &Outcome) -> StatusCode {
    match outcome.effect {
        Effect::Created => StatusCode::CREATED,
        Effect::Replaced => StatusCode::OK,
        Effect::SetAside => StatusCode::ACCEPTED,
        Effect::Done => StatusCode::NO_CONTENT,
    }
}

/// Turns the last segment of a `map`, `unmap` or `unicast` path into a command for the call.
pub(super) fn call_command(verb: &str, target: &Target) -> Result<Edit, Problem> {
    let command = match verb {
        "map" => Order::Map,
        "unmap" => Order::Unmap,
        _ if target.flag("hold")? => Order::HoldOnUnicast,
        _ => Order::Unicast,
    };
    Ok(Edit::Order(target.name.clone(), command))
}

pub(super) async fn apply_one(handle: Handle, edit: Edit) -> ApiResult {
    let transaction = transact(handle, vec![edit]).await?;
    let mut outcomes = transaction.map_err(|refused| refused.refusal)?;
    let outcome = outcomes.remove(0);
    let status = status_of(&outcome);
    let mut answer = match outcome.body {
        Some(body) => (status, Json(body)).into_response(),
        None => status.into_response(),
    };
    warnings::add(&mut answer, outcome.warnings);
    Ok(answer)
}

pub(super) async fn batch(handle: Handle, body: Value) -> ApiResult {
    let Value::Array(requests) = body else {
        return Err(Problem::new("", "write a list of {\"method\", \"path\", \"body\"}").into());
    };
    let mut edits = Vec::new();
    let mut query_warnings = Vec::new();
    for (index, request) in requests.iter().enumerate() {
        let edit = from_value(request).and_then(|request| edit_of(request, &mut query_warnings));
        edits.push(edit.map_err(|problem| ApiError::from(problem).of_request(Some(index)))?);
    }
    let refuse = |RefusedTransaction { edit, refusal }| ApiError::from(refusal).of_request(edit);
    let mut outcomes = transact(handle, edits).await?.map_err(refuse)?;
    let is_applied = outcomes.iter().all(|outcome| outcome.effect != Effect::SetAside);
    let answer_to = |outcome: &mut Outcome| BatchAnswer {
        status: status_of(outcome).as_u16(),
        body: outcome.body.take(),
    };
    let answers: Vec<_> = outcomes.iter_mut().map(answer_to).collect();
    let status = if is_applied { StatusCode::OK } else { StatusCode::ACCEPTED };
    let mut answer = (status, Json(answers)).into_response();
    warnings::add(
        &mut answer,
        query_warnings.into_iter().chain(outcomes.into_iter().flat_map(|outcome| outcome.warnings)),
    );
    Ok(answer)
}

/// Turns one request of a batch into an edit, and adds to `warnings` for each query parameter that is ignored.
fn edit_of(request: BatchRequest, warnings: &mut Vec<String>) -> Result<Edit, Problem> {
    let BatchRequest { method, path, body } = request;
    let (path, query) = path.split_once('?').unwrap_or((&path, ""));
    let segments: Vec<_> = path.strip_prefix("/v1/").unwrap_or("").split('/').collect();
    let name = |at: usize| {
        let decoded = percent_decode_str(segments.get(at).unwrap_or(&"")).decode_utf8();
        decoded.map(Name::from).map_err(|_| Problem::new("path", "a name in the path is not UTF-8"))
    };
    // The longest path is `calls/NAME/members/MEMBER/report`.
    let target = Target { name: name(1)?, member: name(3)?, query: query.into() };
    let known: &[_] = if path.ends_with("/unicast") { &["hold"] } else { &[] };
    warnings.extend(warnings::about_query(query, known));
    let kind = Kind::of_collection(segments[0]);
    let name = target.name.clone();
    let member = target.member.clone();
    let report = || Report::parse(body.as_str().unwrap_or("").as_bytes());
    let is_user = segments[0] == "users";
    Ok(match (&*method.to_ascii_uppercase(), kind, &segments[1..]) {
        ("PUT", Some(kind), [_]) => Edit::Put(kind, name, body),
        ("PATCH", Some(kind @ (Kind::Bearer | Kind::Call)), [_]) => Edit::Patch(kind, name, body),
        ("DELETE", Some(kind), [_]) => Edit::Remove(kind, name),
        ("PUT", Some(Kind::Call), [_, "members", _]) => Edit::Member(name, member, Some(body)),
        ("DELETE", Some(Kind::Call), [_, "members", _]) => Edit::Member(name, member, None),
        ("POST", Some(Kind::Call), [_, "members", _, "report"]) => {
            Edit::Report(name, member, report()?)
        }
        ("POST", None, [_, "report"]) if is_user => Edit::UserReport(name, report()?),
        ("DELETE", None, [_]) if is_user => Edit::RemoveUser(name),
        ("POST", Some(Kind::Call), [_, verb @ ("map" | "unmap" | "unicast")]) => {
            call_command(verb, &target)?
        }
        _ => {
            let remedy = "a batch takes only requests that change a key, bearer, call, member or user, with a path \
                that starts with /v1/";
            return Err(Problem::new("path", remedy));
        }
    })
}

/// Submits the edits as one transaction, after waiting briefly for their host names to resolve. The wait delays no
/// other request. The outer error means that the control thread did not reply, and the inner one that it refused.
async fn transact(
    handle: Handle,
    edits: Vec<Edit>,
) -> Result<Result<Vec<Outcome>, RefusedTransaction>, ApiError> {
    let host = |edit: &Edit| match edit {
        Edit::Put(Kind::Bearer, _, body) | Edit::Patch(Kind::Bearer, _, body) => {
            Host::deserialize(body.get("bmsc")?).ok()
        }
        _ => None,
    };
    let hosts: Vec<_> = edits.iter().filter_map(host).collect();
    set_working();
    for host in &hosts {
        handle.resolver.look_up(host);
    }
    let deadline = Instant::now() + Resolver::FIRST_LOOKUP_TIMEOUT;
    while hosts.iter().any(|host| handle.resolver.is_first_lookup_pending(host))
        && Instant::now() < deadline
    {
        tokio::time::sleep(Resolver::POLL_EVERY).await;
    }
    Ok(job(|reply| handle.transact(edits, reply)).await?)
}
