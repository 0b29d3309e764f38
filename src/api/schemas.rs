//! JSON schemas that no Rust type provides, and rewrites of schemas into forms that client generators support.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};
use std::borrow::Cow;
use std::marker::PhantomData;

/// The schemas of the objects that a merge patch can change.
const PATCHABLE: [&str; 3] = ["Bearer", "Call", "Member"];

/// A marker type whose schema is that of a JSON merge patch of `T`.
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

/// Rewrites the generated schemas for client generators, and adds the schemas of the merge patches.
pub(super) fn finish(mut schemas: Map<String, Value>) -> Map<String, Value> {
    for schema in schemas.values_mut() {
        write_as_enum(schema);
    }
    // Only responses have this field, so the type that reads a key does not.
    schemas["Key"]["properties"]["fingerprint"] = json!({
        "type": "string",
        "readOnly": true,
        "description": "A check value that identifies the key's material, and does not reveal it. It is ignored in a \
            request.",
    });
    let patches = PATCHABLE.map(|name| (format!("{name}Patch"), patch_of(&schemas[name])));
    schemas.extend(patches);
    schemas
}

/// Rewrites an enum whose variants have descriptions, which schemars emits as `oneOf` of `const`, as a plain string
/// `enum`.
fn write_as_enum(schema: &mut Value) {
    let Some(fields) = schema.as_object_mut() else { return };
    let one_of = fields.remove("oneOf");
    let Some(Value::Array(variants)) = one_of else { return };
    let text = |value: &Value| value.as_str().unwrap_or("").replace('\n', " ");
    let mut words = Vec::new();
    let mut description = text(&schema["description"]) + "\n";
    for variant in &variants {
        words.extend(variant["enum"].as_array().into_iter().flatten().cloned());
        if let Some(word) = variant.get("const") {
            description += &format!("\n- `{}`: {}", text(word), text(&variant["description"]));
            words.push(word.clone());
        }
    }
    *schema = json!({ "type": "string", "enum": words, "description": description });
}

/// Returns the schema of a merge patch. No field is required, and no field has a default, because a generated client
/// would send the defaults.
fn patch_of(schema: &Value) -> Value {
    let mut fields = schema["properties"].as_object().cloned().unwrap_or_default();
    for (name, field) in &mut fields {
        if let Some(field) = field.as_object_mut() {
            field.remove("default");
        }
        if name == "members" {
            let member = json!({ "$ref": "#/components/schemas/MemberPatch" });
            field["additionalProperties"] = json!({ "anyOf": [member, { "type": "null" }] });
        } else if field["type"].is_string() && field.get("enum").is_none() {
            field["type"] = json!([field["type"], "null"]);
        }
    }
    json!({
        "type": "object",
        "description": "The fields to change. A field that is set to null returns to its default.",
        "properties": fields,
        "additionalProperties": false,
    })
}
