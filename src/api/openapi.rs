//! Generates the OpenAPI 3.1 document from the route table and the routes' request and response types.

use super::error::ApiError;
use super::schemas;
use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

/// Client generators support only JSON and the two media types `TEXT` and `OCTETS`.
pub(super) const TEXT: &str = "text/plain";
pub(super) const OCTETS: &str = "application/octet-stream";

#[derive(Clone, Copy)]
pub(super) struct Body {
    pub media_types: &'static [&'static str],
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

pub(super) fn json<T: JsonSchema>() -> Body {
    Body { media_types: &["application/json"], schema: SchemaGenerator::subschema_for::<T> }
}

pub(super) fn text(media_types: &'static [&'static str]) -> Body {
    Body { media_types, ..json::<String>() }
}

pub(super) fn octets(media_types: &'static [&'static str]) -> Body {
    Body { media_types, schema: |_| json_schema!({ "type": "string", "format": "binary" }) }
}

/// A query parameter's name, type and description.
type Query = (&'static str, &'static str, &'static str);

/// The OpenAPI description of one operation.
pub(super) struct Description {
    pub method: Method,
    pub path: String,
    /// The operation ID, which a generated client uses as the method's name.
    name: String,
    summary: String,
    request: Option<Body>,
    answer: Option<Body>,
    pub queries: Vec<Query>,
}

impl Description {
    pub fn new(method: Method, path: &str, name: &str, summary: &str) -> Self {
        let path = format!("/v1/{path}");
        let (name, summary) = (name.into(), summary.into());
        Self { method, path, name, summary, request: None, answer: None, queries: vec![] }
    }

    pub fn with_request(self, body: Body) -> Self {
        Self { request: Some(body), ..self }
    }

    pub fn with_response(self, body: Body) -> Self {
        Self { answer: Some(body), ..self }
    }

    pub fn with_query(mut self, query: Query) -> Self {
        self.queries.push(query);
        self
    }

    fn to_json(&self, generator: &mut SchemaGenerator) -> Value {
        let mut content = |body: Body| {
            let entry = json!({ "schema": (body.schema)(generator) });
            Map::from_iter(
                body.media_types.iter().map(|media_type| (media_type.to_string(), entry.clone())),
            )
        };
        // Every second piece of the path is a parameter's name, which stands between braces.
        let in_path = self.path.split(['{', '}']).skip(1).step_by(2);
        let in_path = in_path.map(
            |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }),
        );
        let in_query = self.queries.iter().map(|(name, kind, meaning)| {
            json!({ "name": name, "in": "query", "description": meaning, "schema": { "type": kind } })
        });
        let collection = self.path.split('/').nth(2);
        let tag = collection.filter(|name| {
            ["keys", "bearers", "calls", "users", "events", "history"].contains(name)
        });
        let refused =
            "The request was refused. Nothing has changed, unless `outcome_unknown` is true";
        let mut operation = json!({
            "operationId": self.name,
            "tags": [tag.unwrap_or("sidecar")],
            "summary": self.summary,
            "parameters": in_path.chain(in_query).collect::<Value>(),
            "responses": { "default": { "description": refused, "content": content(json::<ApiError>()) } },
        });
        if let Some(body) = self.request {
            operation["requestBody"] = json!({ "required": true, "content": content(body) });
        }
        let Some(content) = self.answer.map(content) else {
            operation["responses"]["204"] = json!({ "description": "Success, with no body" });
            return operation;
        };
        operation["responses"]["200"] = json!({ "description": "Success", "content": content });
        if self.request.is_some() {
            operation["responses"]["201"] =
                json!({ "description": "The object was created", "content": content });
            let set_aside =
                "The change was stored, but cannot be applied yet. It is set aside and retried";
            operation["responses"]["202"] = json!({ "description": set_aside, "content": content });
        }
        operation
    }
}

pub(super) fn document<'a>(operations: impl Iterator<Item = &'a Description>) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let mut paths = json!({});
    for operation in operations {
        paths[&operation.path][operation.method.as_str().to_lowercase()] =
            operation.to_json(&mut generator);
    }
    let about_token = "The token from `token_file`. Required on TCP, but not on the Unix socket";
    let token = json!({ "type": "http", "scheme": "bearer", "description": about_token });
    let apply_transforms = true;
    let definitions = generator.take_definitions(apply_transforms);
    json!({
        "openapi": "3.1.0",
        "info": { "title": "mb2u control API", "version": env!("CARGO_PKG_VERSION") },
        // The empty alternative makes the token optional, as it is on the Unix socket.
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": {
            "schemas": schemas::finish(definitions),
            "securitySchemes": { "token": token },
        },
    })
}
