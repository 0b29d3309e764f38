//! The OpenAPI 3.1 document, from the table of routes and the types that they take and give.

use super::error::ApiError;
use super::schemas;
use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

/// Generators of clients know no other types than JSON and these.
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

/// Its name, type and meaning.
type Query = (&'static str, &'static str, &'static str);

pub(super) struct Description {
    pub method: Method,
    pub path: String,
    /// What a generated client calls it.
    name: String,
    summary: String,
    request: Option<Body>,
    answer: Option<Body>,
    pub queries: Vec<Query>,
}

impl Description {
    pub fn new(method: Method, path: &str, name: &str, summary: &str) -> Self {
        let (path, name, summary) = (format!("/v1/{path}"), name.into(), summary.into());
        Self { method, path, name, summary, request: None, answer: None, queries: vec![] }
    }

    pub fn takes(self, body: Body) -> Self {
        Self { request: Some(body), ..self }
    }

    pub fn gives(self, body: Body) -> Self {
        Self { answer: Some(body), ..self }
    }

    pub fn with_query(mut self, query: Query) -> Self {
        self.queries.push(query);
        self
    }

    fn to_json(&self, generator: &mut SchemaGenerator) -> Value {
        let mut content = |body: Body| {
            let entry = json!({ "schema": (body.schema)(generator) });
            Map::from_iter(body.media_types.iter().map(|it| (it.to_string(), entry.clone())))
        };
        let in_path = self.path.split(['{', '}']).skip(1).step_by(2);
        let in_path = in_path.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }));
        let in_query = self.queries.iter().map(|(name, kind, meaning)| json!({ "name": name, "in": "query", "description": meaning, "schema": { "type": kind } }));
        let collection = self.path.split('/').nth(2);
        let tag = collection.filter(|it| ["keys", "bearers", "calls", "events"].contains(it));
        let mut operation = json!({
            "operationId": self.name,
            "tags": [tag.unwrap_or("sidecar")],
            "summary": self.summary,
            "parameters": in_path.chain(in_query).collect::<Value>(),
            "responses": { "default": { "description": "Refused; nothing has changed", "content": content(json::<ApiError>()) } },
        });
        if let Some(body) = self.request {
            operation["requestBody"] = json!({ "required": true, "content": content(body) });
        }
        let Some(content) = self.answer.map(content) else {
            operation["responses"]["204"] = json!({ "description": "Done" });
            return operation;
        };
        operation["responses"]["200"] = json!({ "description": "Done", "content": content });
        if self.request.is_some() {
            operation["responses"]["201"] = json!({ "description": "Created", "content": content });
            operation["responses"]["202"] = json!({ "description": "Stored, and set aside until it can be had", "content": content });
        }
        operation
    }
}

pub(super) fn document<'a>(operations: impl Iterator<Item = &'a Description>) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut generator, mut paths) = (settings.into_generator(), json!({}));
    for operation in operations {
        paths[&operation.path][operation.method.as_str().to_lowercase()] =
            operation.to_json(&mut generator);
    }
    let token = json!({ "type": "http", "scheme": "bearer", "description": "Required on TCP" });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "mb2u control API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": {
            "schemas": schemas::finish(generator.take_definitions(true)),
            "securitySchemes": { "token": token },
        },
    })
}
