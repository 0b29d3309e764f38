//! The routes. One table makes both the router and the OpenAPI document.

use super::connections::note_working;
use super::error::ApiError;
use super::openapi::{self, Body, Description, json};
use super::request::{Answer, BODY_LIMIT, Target, control, parse};
use super::streams;
use crate::config::{BearerConfig, CallConfig, KeyConfig, Kind, MemberConfig, Object, from_value};
use crate::runtime::{
    Controller, Handle, LiveStatus, NumberedEvent, PutOutcome, Refusal, Resolver,
};
use crate::subchannel::{Announcement, Order};

use axum::extract::{DefaultBodyLimit, State};
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Json, Router};

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::time::Instant;

fn found(value: Result<impl Serialize, Refusal>) -> Result<Response, Refusal> {
    value.map(|value| Json(value).into_response())
}

/// The answer to a `PUT` is what a `GET` would give, now or once the object is in force.
fn after_put(put: PutOutcome, object: impl Serialize) -> Response {
    let status = match put {
        PutOutcome::Created => StatusCode::CREATED,
        PutOutcome::Replaced => StatusCode::OK,
        PutOutcome::SetAside => StatusCode::ACCEPTED,
    };
    (status, Json(object)).into_response()
}

/// The wait for a name server is short, and holds up no other request.
async fn put_object(kind: Kind, handle: Handle, target: Target, value: Value) -> Answer {
    let object = Object::parse(kind, &value)?;
    if let Object::Bearer(bearer) = &object {
        note_working();
        handle.resolver.look_up(&bearer.bmsc);
        let deadline = Instant::now() + Resolver::PATIENCE;
        while handle.resolver.is_awaited(&bearer.bmsc) && Instant::now() < deadline {
            tokio::time::sleep(Resolver::POLL_EVERY).await;
        }
    }
    control(handle, move |controller| {
        Ok(after_put(controller.put(&target.name, &object, &value)?, object))
    })
    .await
}

async fn put_member(handle: Handle, target: Target, value: Value) -> Answer {
    control(handle, move |controller| {
        let put = controller.set_member(&target.name, &target.member, Some(&value))?;
        Ok(after_put(put, from_value::<MemberConfig>(&value)?))
    })
    .await
}

#[derive(Default)]
struct RouteTable {
    router: Router<Handle>,
    descriptions: Vec<Description>,
}

impl RouteTable {
    fn route<T: 'static>(&mut self, description: Description, handler: impl Handler<T, Handle>) {
        let filter = MethodFilter::try_from(description.method.clone())
            .expect("the table uses standard methods");
        self.router =
            std::mem::take(&mut self.router).route(&description.path, on(filter, handler));
        self.descriptions.push(description);
    }

    /// An operation that is one step of the controller, and has no body.
    fn step<F>(&mut self, description: Description, step: F)
    where
        F: Fn(&mut Controller, &Target) -> Result<Response, Refusal>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.route(description, move |State(handle), target| {
            control(handle, move |controller| step(controller, &target))
        });
    }

    fn put<F>(
        &mut self,
        path: &str,
        summary: &str,
        schema: Body,
        put: impl Fn(Handle, Target, Value) -> F + Clone + Send + Sync + 'static,
    ) where
        F: Future<Output = Answer> + Send,
    {
        self.route(
            Description::new(Method::PUT, path, summary, Some(schema)),
            move |State(handle), target, body| async move { put(handle, target, parse(body)?).await },
        );
    }

    fn collection<T: JsonSchema>(&mut self, kind: Kind) {
        let (all, one, what) = (
            format!("/v1/{}", kind.plural()),
            format!("/v1/{}/{{name}}", kind.plural()),
            kind.singular(),
        );
        let read = move |controller: &mut Controller, target: &Target| {
            found(controller.get(kind, &target.name))
        };
        self.step(
            Description::get(
                &all,
                &format!("Every {what}, by name"),
                json::<BTreeMap<String, T>>(),
            ),
            move |controller, _| found(Ok(controller.catalog().all(kind))),
        );
        self.step(Description::get(&one, &format!("Read a {what}"), json::<T>()), read);
        self.put(
            &one,
            &format!("Create or replace a {what}"),
            json::<T>(),
            move |handle, target, value| put_object(kind, handle, target, value),
        );
        self.step(
            Description::new(Method::DELETE, &one, &format!("Remove a {what}"), None),
            move |controller, target| controller.remove(kind, &target.name).map(no_content),
        );
    }

    fn members(&mut self) {
        let path = "/v1/calls/{name}/members/{member}";
        self.step(
            Description::get(path, "Read a member", json::<MemberConfig>()),
            |controller, target| found(controller.member(&target.name, &target.member)),
        );
        self.put(path, "Create or replace a member", json::<MemberConfig>(), put_member);
        self.step(
            Description::new(Method::DELETE, path, "Remove a member", None),
            |controller, target| {
                controller.set_member(&target.name, &target.member, None).map(no_content)
            },
        );
    }

    fn orders(&mut self) {
        let post = |order, summary| {
            Description::new(Method::POST, &format!("/v1/calls/{{name}}/{order}"), summary, None)
        };
        self.step(post("map", "Start the call's conversations now"), |controller, target| {
            controller.order(&target.name, Order::Map).map(no_content)
        });
        self.step(post("unmap", "End the call's conversations"), |controller, target| {
            controller.order(&target.name, Order::Unmap).map(no_content)
        });
        let hold = (
            "hold",
            "boolean",
            "Stay on unicast until `map` or the silence timer, though packets go on",
        );
        self.step(
            post("unicast", "Page the group and end its conversations").with_query(hold),
            |controller, target| {
                let hold = target.parameter("hold", "write true or false")?.unwrap_or(false);
                controller
                    .order(&target.name, if hold { Order::HoldOnUnicast } else { Order::Unicast })
                    .map(no_content)
            },
        );
    }
}

fn no_content<T>(_: T) -> Response {
    StatusCode::NO_CONTENT.into_response()
}

pub(super) fn router(handle: Handle) -> Router {
    let mut table = RouteTable::default();
    table.collection::<KeyConfig>(Kind::Key);
    table.collection::<BearerConfig>(Kind::Bearer);
    table.collection::<CallConfig>(Kind::Call);
    table.members();
    table.orders();
    table.step(
        Description::get(
            "/v1/bearers/{name}/announcement",
            "What the bearer's SIP announcement must say",
            json::<Announcement>(),
        ),
        |controller, target| found(controller.announcement(&target.name)),
    );
    table.step(
        Description::get("/v1/status", "Counters, bearers and conversations", json::<LiveStatus>()),
        |controller, _| found(controller.status(true)),
    );
    let since =
        ("since", "integer", "The last `id` seen, as in `Last-Event-ID`. Default: only new events");
    let events = Body { media_type: "text/event-stream", ..json::<NumberedEvent>() };
    table.route(
        Description::get("/v1/events", "Server-sent events", events).with_query(since),
        streams::events,
    );
    let capture = Body { media_type: streams::PCAP, ..json::<String>() };
    table.route(
        Description::get(
            "/v1/bearers/{name}/tap",
            "The bearer's datagrams from now on, as pcap",
            capture,
        ),
        streams::tap,
    );
    let own = Description::get("/v1/openapi.json", "This document", json::<Value>());
    let document = Json(openapi::document(table.descriptions.iter().chain([&own])));
    table.route(own, || async { document });
    let refuse = |status| {
        move || async move { ApiError::new(status, "there is no such operation; see /v1/openapi.json") }
    };
    table
        .router
        .fallback(refuse(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(refuse(StatusCode::METHOD_NOT_ALLOWED))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .with_state(handle)
}
