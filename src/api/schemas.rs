//! The schemas that no type gives, and the forms that generators of clients can read.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};
use std::borrow::Cow;
use std::marker::PhantomData;

/// Those that a merge patch can reach.
const PATCHABLE: [&str; 3] = ["Bearer", "Call", "Member"];

/// Stands for a merge patch of `T`.
pub(super) struct Patch<T>(PhantomData<T>);

impl<T: JsonSchema> JsonSchema for Patch<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}Patch", T::schema_name()).into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "$ref": format!("#/components/schemas/{}", Self::schema_name()) })
    }
}

pub(super) fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "type": "object" })
}

pub(super) fn finish(mut schemas: Map<String, Value>) -> Map<String, Value> {
    schemas.values_mut().for_each(write_as_enum);
    let patches = PATCHABLE.map(|name| (format!("{name}Patch"), patch_of(&schemas[name])));
    schemas.extend(patches);
    schemas
}

/// Words with a description each come as `oneOf` of `const`.
fn write_as_enum(schema: &mut Value) {
    let Some(Value::Array(variants)) = schema.as_object_mut().and_then(|it| it.remove("oneOf"))
    else {
        return;
    };
    let text = |value: &Value| value.as_str().unwrap_or("").replace('\n', " ");
    let (mut words, mut description) = (Vec::new(), text(&schema["description"]) + "\n");
    for variant in &variants {
        words.extend(variant["enum"].as_array().into_iter().flatten().cloned());
        if let Some(word) = variant.get("const") {
            description += &format!("\n- `{}`: {}", text(word), text(&variant["description"]));
            words.push(word.clone());
        }
    }
    *schema = json!({ "type": "string", "enum": words, "description": description });
}

/// No field is required, and none has a default, which a generated client would send.
fn patch_of(schema: &Value) -> Value {
    let mut fields = schema["properties"].as_object().cloned().unwrap_or_default();
    for (name, field) in &mut fields {
        field.as_object_mut().map(|field| field.remove("default"));
        if name == "members" {
            let member = json!({ "$ref": "#/components/schemas/MemberPatch" });
            field["additionalProperties"] = json!({ "anyOf": [member, { "type": "null" }] });
        } else if field["type"].is_string() && field.get("enum").is_none() {
            field["type"] = json!([field["type"], "null"]);
        }
    }
    json!({
        "type": "object",
        "description": "The fields to change. With null, a field gets its default.",
        "properties": fields,
        "additionalProperties": false,
    })
}
