//! Tests of races between a deposed instance and its successor. The outside checks use a real API server.

use super::api::{Api, ApiError};
use super::slice::Target;
use crate::cluster::steering::Leadership;
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};

/// An API server with one Service and its slice.
struct InMemory {
    spec: Value,
    slice: RefCell<Option<Value>>,
    writes: Cell<u64>,
}

impl InMemory {
    fn new() -> Self {
        let ports =
            [json!({ "name": "media", "port": 5004, "targetPort": 15004, "protocol": "UDP" })];
        let spec = json!({ "ipFamilies": ["IPv4"], "ports": ports });
        Self { spec, slice: None.into(), writes: 0.into() }
    }

    fn store(&self, mut slice: Value) -> Result<Value, ApiError> {
        self.writes.set(self.writes.get() + 1);
        slice["metadata"]["resourceVersion"] = self.writes.get().into();
        self.slice.replace(Some(slice.clone()));
        Ok(slice)
    }

    fn endpoint(&self) -> Value {
        self.slice.borrow().as_ref().unwrap()["endpoints"][0]["addresses"][0].clone()
    }
}

impl Api for InMemory {
    fn get(&self, path: &str) -> Result<Value, ApiError> {
        if path.contains("/services/") {
            return Ok(json!({ "metadata": { "uid": "1" }, "spec": self.spec }));
        }
        self.slice.borrow().clone().ok_or(ApiError::NotFound(String::new()))
    }

    fn apply(&self, _: &str, object: &Value) -> Result<Value, ApiError> {
        self.store(object.clone())
    }

    fn replace(&self, _: &str, object: &Value) -> Result<Value, ApiError> {
        if object["metadata"]["resourceVersion"] != self.writes.get() {
            return Err(ApiError::Conflict(String::new()));
        }
        self.store(object.clone())
    }
}

impl<F: Fn() -> bool> Leadership for F {
    fn confirm(&self, _: u64) -> Result<bool, String> {
        Ok(self())
    }
}

fn pod(number: u8) -> Target {
    Target { service: "calls".into(), address: [192, 0, 2, number].into(), node: None }
}

#[test]
fn a_write_that_arrives_after_the_successors_is_refused() {
    // In the second case the slice already leads to the successor, which must change it all the same.
    for has_successor_led_before in [false, true] {
        let api = InMemory::new();
        if has_successor_led_before {
            pod(2).claim(&api, 1, &|| true).unwrap();
        }
        let is_deposed = Cell::new(false);
        let confirm_and_then_pause = || {
            let was_leader = !is_deposed.replace(true);
            pod(2).claim(&api, 3, &|| true).unwrap();
            was_leader
        };
        pod(1).claim(&api, 2, &confirm_and_then_pause).unwrap();
        assert_eq!(api.endpoint(), "192.0.2.2");
    }
}

#[test]
fn the_leader_takes_the_slice_even_if_its_epoch_has_gone_back_and_then_writes_no_more() {
    let api = InMemory::new();
    pod(1).claim(&api, 9, &|| true).unwrap();
    pod(2).claim(&api, 1, &|| true).unwrap();
    let writes = api.writes.get();
    pod(2).claim(&api, 1, &|| true).unwrap();
    assert_eq!((api.endpoint(), api.writes.get()), ("192.0.2.2".into(), writes));
    let ports = &api.slice.borrow().clone().unwrap()["ports"];
    assert_eq!(*ports, json!([{ "name": "media", "port": 15004, "protocol": "UDP" }]));
}

#[test]
fn a_stopping_instance_removes_only_its_own_pod() {
    let api = InMemory::new();
    pod(2).claim(&api, 2, &|| true).unwrap();
    pod(1).release(&api, 1).unwrap();
    assert_eq!(api.endpoint(), "192.0.2.2");
    pod(2).release(&api, 2).unwrap();
    assert_eq!(api.endpoint(), Value::Null);
}

#[test]
fn an_unsuitable_service_is_refused_with_its_remedy() {
    for (field, value, remedy) in [
        ("selector", json!({ "app": "calls" }), "without a selector"),
        ("ipFamilies", json!(["IPv6"]), "set POD_IP"),
        ("ports", json!([{ "targetPort": "media" }]), "write the port's number"),
    ] {
        let mut api = InMemory::new();
        api.spec[field] = value;
        assert!(pod(1).check(&api).unwrap_err().to_string().contains(remedy));
    }
}
