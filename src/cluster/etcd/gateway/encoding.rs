//! Encodes requests as the JSON that etcd's gateway takes.

use crate::cluster::etcd::{Comparison, Operation, Range, Transaction};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

fn encode(octets: impl AsRef<[u8]>) -> String {
    STANDARD.encode(octets)
}

pub(super) fn range_json(range: &Range) -> Value {
    let mut json = json!({ "key": encode(&range.first) });
    if let Some(end) = &range.end {
        json["range_end"] = encode(end).into();
    }
    if range.limit > 0 {
        json["limit"] = range.limit.into();
    }
    if range.revision > 0 {
        json["revision"] = range.revision.into();
    }
    if range.is_descending {
        json["sort_order"] = "DESCEND".into();
        json["sort_target"] = "KEY".into();
    }
    json
}

fn comparison_json(comparison: &Comparison) -> Value {
    match comparison {
        Comparison::HasRevision(key, revision) => json!({
            "key": encode(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string()
        }),
        Comparison::ValueIsBelow(key, value) => {
            json!({ "key": encode(key), "target": "VALUE", "result": "LESS", "value": encode(value) })
        }
        Comparison::ValueIsAbove(key, value) => {
            json!({ "key": encode(key), "target": "VALUE", "result": "GREATER", "value": encode(value) })
        }
    }
}

fn operation_json(operation: &Operation) -> Value {
    let (kind, request) = match operation {
        Operation::Get(range) => ("request_range", range_json(range)),
        Operation::Put { key, value, lease } => (
            "request_put",
            json!({ "key": encode(key), "value": encode(value), "lease": lease.to_string() }),
        ),
        Operation::Delete(key) => ("request_delete_range", json!({ "key": encode(key) })),
        Operation::Transaction(inner) => ("request_txn", transaction_json(inner)),
    };
    Value::from_iter([(kind, request)])
}

pub(super) fn transaction_json(Transaction { compare, success, failure }: &Transaction) -> Value {
    Value::from_iter([
        ("compare", Value::from_iter(compare.iter().map(comparison_json))),
        ("success", Value::from_iter(success.iter().map(operation_json))),
        ("failure", Value::from_iter(failure.iter().map(operation_json))),
    ])
}
