//! The API's routes. One table produces both the router and the OpenAPI document.

use super::changes::{self, BatchAnswer, BatchRequest};
use super::error::ApiError;
use super::openapi::{self, Body, Description, OCTETS, TEXT, json, octets, text};
use super::request::{BODY_LIMIT, Target, job, parse, query, read};
use super::schemas::{Patch, any_object};
use super::{announcements, console, history, streams, warnings};
use crate::announcement::{Report, Vocabulary};
use crate::config::{BearerConfig, CallConfig, KeyConfig, Kind, MemberConfig};
use crate::history::{BurstRecord, EventRecord, Timeline};
use crate::pipeline::CallStatus;
use crate::runtime::{Edit, Handle, LiveStatus, NumberedEvent, Refusal, ShownObject, UserStatus};
use crate::subchannel::Announcement;
use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, State};
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;

type RequestBody = Result<Bytes, BytesRejection>;

/// Turns the result of a read-only operation into a JSON response.
fn json_response(value: Result<impl Serialize, Refusal>) -> Result<Response, Refusal> {
    value.map(|value| Json(value).into_response())
}

fn get(path: &str, name: &str, summary: &str, answer: Body) -> Description {
    Description::new(Method::GET, path, name, summary).with_response(answer)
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
        let known: Arc<[_]> = description.queries.iter().map(|&(name, ..)| name).collect();
        let warn = move |request, next| warnings::warn_about_query(known.clone(), request, next);
        let route = on(filter, handler).route_layer(middleware::from_fn(warn));
        self.router = std::mem::take(&mut self.router).route(&description.path, route);
        self.descriptions.push(description);
    }

    /// Adds a read-only operation.
    fn query<F>(&mut self, description: Description, answer: F)
    where
        F: Fn(&Handle, &Target) -> Result<Response, Refusal> + Clone + Send + Sync + 'static,
    {
        self.route(description, move |State(handle), target| {
            query(handle, move |handle| answer(handle, &target))
        });
    }

    /// Adds an operation that turns its request into one edit, and applies the edit.
    fn edit<F>(&mut self, description: Description, edit: F)
    where
        F: Fn(Target, RequestBody) -> Result<Edit, ApiError> + Clone + Send + Sync + 'static,
    {
        self.route(description, move |State(handle), target, body| async move {
            changes::apply_one(handle, edit(target, body)?).await
        });
    }

    /// Adds the operations that list, read, put, delete and patch the objects of one kind.
    fn collection<T: JsonSchema>(&mut self, kind: Kind) {
        let plural = kind.plural();
        let singular = kind.singular();
        let describe = |method, verb: &str, summary: &str| {
            let name = format!("{verb}_{singular}");
            let summary = format!("{summary} a {singular}");
            Description::new(method, &format!("{plural}/{{name}}"), &name, &summary)
        };
        let name = format!("list_{plural}");
        let summary = format!("List all {plural}, by name");
        self.query(
            get(plural, &name, &summary, json::<BTreeMap<String, T>>()),
            move |handle, _| {
                let view = handle.view();
                let objects = view.desired.catalog.all(kind).iter();
                json_response(Ok(BTreeMap::from_iter(
                    objects.map(|(name, object)| (name, ShownObject(object))),
                )))
            },
        );
        self.query(
            describe(Method::GET, "get", "Read").with_response(json::<T>()),
            move |handle, target| {
                json_response(handle.view().desired.get(kind, &target.name).map(ShownObject))
            },
        );
        self.edit(
            describe(Method::PUT, "put", "Create or replace")
                .with_request(json::<T>())
                .with_response(json::<T>()),
            move |target, body| Ok(Edit::Put(kind, target.name, parse(body)?)),
        );
        self.edit(describe(Method::DELETE, "delete", "Remove"), move |target, _| {
            Ok(Edit::Remove(kind, target.name))
        });
        if kind != Kind::Key {
            let patch =
                Body { media_types: &["application/merge-patch+json"], ..json::<Patch<T>>() };
            self.edit(
                describe(Method::PATCH, "patch", "Change some fields of")
                    .with_request(patch)
                    .with_response(json::<T>()),
                move |target, body| Ok(Edit::Patch(kind, target.name, parse(body)?)),
            );
        }
    }

    fn members(&mut self) {
        let path = "calls/{name}/members/{member}";
        let member = json::<MemberConfig>();
        self.query(get(path, "get_member", "Read a member", member), |handle, target| {
            json_response(handle.view().desired.member(&target.name, &target.member))
        });
        let put = Description::new(Method::PUT, path, "put_member", "Create or replace a member");
        self.edit(put.with_request(member).with_response(member), |target, body| {
            Ok(Edit::Member(target.name, target.member, Some(parse(body)?)))
        });
        let delete = Description::new(Method::DELETE, path, "delete_member", "Remove a member");
        self.edit(delete, |target, _| Ok(Edit::Member(target.name, target.member, None)));
        let summary = "Apply a handset's listening or suspension report, and return the updated member. The body is \
            the XML that the handset sent, with any media type";
        let report =
            Description::new(Method::POST, &format!("{path}/report"), "post_report", summary);
        self.edit(report.with_request(octets(&[OCTETS])).with_response(member), |target, body| {
            Ok(Edit::Report(target.name, target.member, Report::parse(&read(body)?)?))
        });
    }

    fn users(&mut self) {
        let path = "users/{user}";
        let user = json::<UserStatus>();
        let summary = "Read where a user's handset is, and which calls the user belongs to";
        self.query(get(path, "get_user", summary, user), |handle, target| {
            json_response(handle.view().desired.user(&target.name))
        });
        let summary = "Forget where a user's handset is, for example when the user deregisters";
        self.edit(Description::new(Method::DELETE, path, "delete_user", summary), |target, _| {
            Ok(Edit::RemoveUser(target.name))
        });
        let summary = "Apply any listening or suspension report of a user to all of their calls, and return the \
            updated user. The body is the XML that the handset sent, with any media type";
        let report =
            Description::new(Method::POST, &format!("{path}/report"), "post_user_report", summary);
        self.edit(report.with_request(octets(&[OCTETS])).with_response(user), |target, body| {
            Ok(Edit::UserReport(target.name, Report::parse(&read(body)?)?))
        });
    }

    fn calls(&mut self) {
        let summary = "Read the call's counters and conversations";
        let status = get("calls/{name}/status", "get_call_status", summary, json::<CallStatus>());
        self.query(status, |handle, target| json_response(handle.call_status(&target.name)));
        let hold = "Keep the call on unicast even if packets keep arriving, until `map` or until the silence \
            timer expires";
        for (verb, summary, query) in [
            (
                "map",
                "Start one conversation in each of the call's areas now, with a Map Group To Bearer message",
                None,
            ),
            (
                "unmap",
                "End the conversation in each of the call's areas, with Unmap Group To Bearer messages",
                None,
            ),
            (
                "unicast",
                "Move the call to unicast: send Application Paging to its group, and end its conversations",
                Some(("hold", "boolean", hold)),
            ),
        ] {
            let path = format!("calls/{{name}}/{verb}");
            let name = format!("{verb}_call");
            let mut description = Description::new(Method::POST, &path, &name, summary);
            if let Some(query) = query {
                description = description.with_query(query);
            }
            self.edit(description, move |target, _| Ok(changes::call_command(verb, &target)?));
        }
    }

    fn bearers(&mut self) {
        const XML: [&str; 3] = [Vocabulary::ALL[0].media_type, Vocabulary::ALL[1].media_type, TEXT];
        let announcement = |extension: &str, summary, body| {
            let name = format!("get_announcement{}", extension.replace('.', "_"));
            get(&format!("bearers/{{name}}/announcement{extension}"), &name, summary, body)
        };
        self.query(
            announcement(
                "",
                "Read what the bearer's SIP announcement must contain",
                json::<Announcement>(),
            ),
            |handle, target| json_response(handle.view().announcement(&target.name)),
        );
        let cancel = ("cancel", "boolean", "Return the body that cancels the announcement");
        let xml = announcement(
            ".xml",
            "Read the XML body (usage information) of the bearer's announcement",
            text(&XML),
        );
        self.route(xml.with_query(cancel), announcements::xml);
        let sdp = announcement(
            ".sdp",
            "Read the SDP body of the bearer's announcement",
            text(&[announcements::SDP, TEXT]),
        );
        self.route(sdp, announcements::sdp);
        let summary = "Stream the bearer's MB2-U datagrams from now on, as pcap";
        let tap =
            get("bearers/{name}/tap", "tap_bearer", summary, octets(&[streams::PCAP, OCTETS]));
        self.route(tap, streams::tap);
    }

    fn events(&mut self) {
        let since = "Start after the event with this `id`, as with `Last-Event-ID`. Default: only new events";
        let summary = "Stream server-sent events, each with a NumberedEvent as its data";
        let stream = get("events", "stream_events", summary, text(&["text/event-stream"]));
        let all = (
            "all",
            "boolean",
            "Include `overloaded`, `overload_ended`, `urgency_changed`, `unknown_sender`, `authentication_failed`, \
                `key_replaced`, `cluster_warning`, `cluster_warning_ended`, the reason `yielded`, and any kinds \
                of event and reasons that later versions add. Default: false",
        );
        self.route(stream.with_query(("since", "integer", since)).with_query(all), streams::events);
        let since = (
            "since",
            "integer",
            "Return the events after the one with this `id`. Default: all retained events",
        );
        let wait = (
            "wait_ms",
            "integer",
            "How many milliseconds to wait if there is no event yet, up to 60000. Default: 0",
        );
        let poll = get(
            "events/poll",
            "poll_events",
            "Read up to 1,000 events, optionally waiting for the first",
            json::<Vec<NumberedEvent>>(),
        );
        self.route(poll.with_query(since).with_query(wait).with_query(all), streams::poll);
    }

    fn history(&mut self) {
        let for_period = |description: Description, default_from| {
            description
                .with_query(("call", "string", "Select this call, which need not exist any more"))
                .with_query(("area", "string", "Select this area"))
                .with_query(("from", "string", default_from))
                .with_query(("to", "string", "The end of the period, in RFC 3339. Default: now"))
        };
        let paged = |description| {
            for_period(
                description,
                "The start of the period, in RFC 3339. Default: the oldest record",
            )
            .with_query(("after", "string", "Continue after the record with this `cursor`"))
            .with_query((
                "limit",
                "integer",
                "The most records to return, up to 10000. Default: 1000",
            ))
        };
        let summary = "List the talk bursts that overlap a period, oldest first, with one record for each burst and area";
        self.route(
            paged(get("history/bursts", "list_bursts", summary, json::<Vec<BurstRecord>>())),
            history::bursts,
        );
        let summary = "List the stored events and changes, oldest first. Those of a call include the events of its \
            bearers, of its ports and of the whole sidecar";
        let events =
            get("history/events", "list_stored_events", summary, json::<Vec<EventRecord>>());
        self.route(paged(events), history::events);
        let summary = "Read one call's bursts and events, and the gaps between its bursts, each explained in words";
        let timeline = get("history/timeline", "get_timeline", summary, json::<Timeline>());
        let from = "The start of the period, in RFC 3339. Default: an hour before its end";
        self.route(for_period(timeline, from), history::timeline);
    }

    fn sidecar(&mut self) {
        let summary = "Read the sidecar's counters, bearers and conversations";
        let search = "List only the conversations with this text in their call, group, talker, area or bearer";
        let show = "List only some conversations: `talking`, `broadcast`, `unicast`, `emergency` or `losses`";
        self.route(
            get("status", "get_status", summary, json::<LiveStatus>())
                .with_query(("search", "string", search))
                .with_query(("area", "string", "List only the conversations in this area"))
                .with_query(("show", "string", show)),
            async |State::<Handle>(handle), target: Target| {
                let filter = target.filter()?;
                // The ID is read before the status, so a client that resumes after it misses no later change.
                let last_event = handle.events.borrow().last_id;
                query(handle, move |handle| {
                    let mut status = LiveStatus { last_event, ..handle.status()? };
                    let with_idle = false;
                    status.pipeline.conversations = handle.conversations(with_idle)?;
                    status
                        .pipeline
                        .conversations
                        .retain(|conversation| filter.matches(conversation));
                    json_response(Ok(status))
                })
                .await
            },
        );
        let batch = Description::new(
            Method::POST,
            "batch",
            "post_batch",
            "Apply several changes atomically: either all of them or none",
        );
        self.route(
            batch
                .with_request(json::<Vec<BatchRequest>>())
                .with_response(json::<Vec<BatchAnswer>>()),
            async |State(handle), body| changes::batch(handle, parse(body)?).await,
        );
        let summary =
            "Make the active instance step down, and hand its conversations over to a standby";
        self.route(
            Description::new(Method::POST, "cluster/step-down", "step_down", summary),
            async |State::<Handle>(handle)| {
                let outcome = job(|reply| handle.step_down(reply)).await?;
                outcome?;
                Ok::<_, ApiError>(StatusCode::NO_CONTENT)
            },
        );
        let body = Body { schema: any_object, ..json::<()>() };
        let get_openapi = get("openapi.json", "get_openapi", "Read this OpenAPI document", body);
        let document = Json(openapi::document(self.descriptions.iter().chain([&get_openapi])));
        self.route(get_openapi, || async { document });
    }
}

pub(super) fn router(handle: Handle) -> Router {
    let mut table = RouteTable::default();
    table.collection::<KeyConfig>(Kind::Key);
    table.collection::<BearerConfig>(Kind::Bearer);
    table.collection::<CallConfig>(Kind::Call);
    table.members();
    table.users();
    table.calls();
    table.bearers();
    table.events();
    table.history();
    // This comes last, because it builds the OpenAPI document from the routes added so far.
    table.sidecar();
    let refuse = |status| {
        move || async move { ApiError::new(status, "there is no such operation; see /v1/openapi.json") }
    };
    table
        .router
        .merge(console::router())
        .fallback(refuse(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(refuse(StatusCode::METHOD_NOT_ALLOWED))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .with_state(handle)
}
