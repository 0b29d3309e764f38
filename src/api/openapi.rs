//! The OpenAPI 3.1 document, from the table of routes and the types that they take and give.

use super::error::ApiError;
use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub(super) struct Body {
    pub media_type: &'static str,
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

pub(super) fn json<T: JsonSchema>() -> Body {
    Body { media_type: "application/json", schema: SchemaGenerator::subschema_for::<T> }
}

/// Its name, type and meaning.
type Query = (&'static str, &'static str, &'static str);

pub(super) struct Description {
    pub method: Method,
    pub path: String,
    summary: String,
    /// Of the answer, and for `PUT` of the request too.
    body: Option<Body>,
    query: Option<Query>,
}

impl Description {
    pub fn new(method: Method, path: &str, summary: &str, body: Option<Body>) -> Self {
        Self { method, path: path.into(), summary: summary.into(), body, query: None }
    }

    pub fn get(path: &str, summary: &str, body: Body) -> Self {
        Self::new(Method::GET, path, summary, Some(body))
    }

    pub fn with_query(self, query: Query) -> Self {
        Self { query: Some(query), ..self }
    }

    fn to_json(&self, generator: &mut SchemaGenerator) -> Value {
        let mut content =
            |body: Body| json!({ body.media_type: { "schema": (body.schema)(generator) } });
        let in_path = self.path.split(['{', '}']).skip(1).step_by(2);
        let in_path = in_path.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }));
        let in_query = self.query.map(|(name, kind, meaning)| json!({ "name": name, "in": "query", "description": meaning, "schema": { "type": kind } }));
        let mut operation = json!({
            "summary": self.summary,
            "parameters": in_path.chain(in_query).collect::<Value>(),
            "responses": { "default": { "description": "Refused; nothing has changed", "content": content(json::<ApiError>()) } },
        });
        let Some(content) = self.body.map(content) else {
            operation["responses"]["204"] = json!({ "description": "Done" });
            return operation;
        };
        operation["responses"]["200"] = json!({ "description": "Done", "content": content });
        if self.method == Method::PUT {
            operation["responses"]["201"] = json!({ "description": "Created", "content": content });
            operation["responses"]["202"] = json!({ "description": "Stored, and set aside until it can be had", "content": content });
            operation["requestBody"] = json!({ "required": true, "content": content });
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
    json!({
        "openapi": "3.1.0",
        "info": { "title": "mb2u control API", "version": env!("CARGO_PKG_VERSION") },
        "paths": paths,
        "components": { "schemas": generator.take_definitions(true) },
    })
}
