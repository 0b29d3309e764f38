//! What the EndpointSlice should hold, and the fenced procedure that writes it.
//!
//! A leader reads the slice, then has etcd confirm that it still leads, and then replaces the slice on the condition that
//! its `resourceVersion` is unchanged. Every new leader changes the slice, because it writes its epoch there. So if a
//! deposed instance's write arrives after its successor's, the API server refuses it. The epochs are never compared,
//! because they go back when etcd is restored.

use super::api::{Api, ApiError};
use crate::cluster::steering::Leadership;
use serde_json::{Value, json};
use std::net::IpAddr;

const EPOCH_ANNOTATION: &str = "mb2u/epoch";
const SERVICE_LABEL: &str = "kubernetes.io/service-name";
const MANAGER_LABEL: &str = "endpointslice.kubernetes.io/managed-by";
/// How many times in a row a write is tried while the slice keeps changing between the read and the write.
const MAX_ATTEMPTS: usize = 3;

/// A Service, and this instance's pod.
pub(super) struct Target {
    pub service: String,
    pub address: IpAddr,
    /// The pod's node, which a Service needs if its traffic policy is `Local`.
    pub node: Option<String>,
}

impl Target {
    fn slice_name(&self) -> String {
        format!("{}-mb2u", self.service)
    }

    fn slice_path(&self) -> String {
        format!(
            "/apis/discovery.k8s.io/v1/namespaces/{{namespace}}/endpointslices/{}",
            self.slice_name()
        )
    }

    fn address_type(&self) -> &'static str {
        if self.address.is_ipv4() { "IPv4" } else { "IPv6" }
    }

    /// Reads the Service, and returns it with the ports that its slice must list.
    fn read_service(&self, api: &dyn Api) -> Result<(Value, Value), ApiError> {
        let service =
            api.get(&format!("/api/v1/namespaces/{{namespace}}/services/{}", self.service))?;
        let spec = &service["spec"];
        if spec["selector"].as_object().is_some_and(|selector| !selector.is_empty()) {
            let why = "the Service has a selector, so Kubernetes also sends traffic to the standby; delete the Service, and \
                create it again without a selector";
            return Err(ApiError::Other(why.into()));
        }
        let address_type = self.address_type();
        if spec["ipFamilies"]
            .as_array()
            .is_some_and(|families| !families.contains(&address_type.into()))
        {
            return Err(ApiError::Other(format!(
                "the pod's address is {address_type}, which the Service does not have; set POD_IP or the Service's \
                 ipFamilies"
            )));
        }
        let ports = spec["ports"].as_array().ok_or(String::from("the Service has no ports"))?;
        let ports = ports.iter().map(slice_port).collect::<Result<Value, _>>()?;
        Ok((service, ports))
    }

    /// Reads the slice, and creates it without endpoints if it does not exist.
    fn read_or_create_slice(&self, api: &dyn Api, service: &Value) -> Result<Value, ApiError> {
        match api.get(&self.slice_path()) {
            Err(ApiError::NotFound(_)) => {}
            result => return result,
        }
        // The owner reference makes Kubernetes delete the slice together with the Service.
        let owner = json!({ "apiVersion": "v1", "kind": "Service", "name": self.service, "uid": service["metadata"]["uid"] });
        let slice = json!({
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": { "name": self.slice_name(), "ownerReferences": [owner] },
            "addressType": self.address_type(),
        });
        api.apply(&self.slice_path(), &slice)
    }

    /// Returns `slice`, with this pod as its only endpoint.
    fn pointed_at_pod(&self, mut slice: Value, ports: &Value, epoch: u64) -> Value {
        let mut endpoint = json!({ "addresses": [self.address], "conditions": { "ready": true } });
        if let Some(node) = &self.node {
            endpoint["nodeName"] = node.as_str().into();
        }
        slice["endpoints"] = json!([endpoint]);
        slice["ports"] = ports.clone();
        let metadata = &mut slice["metadata"];
        set_entry(&mut metadata["labels"], SERVICE_LABEL, &self.service);
        set_entry(&mut metadata["labels"], MANAGER_LABEL, "mb2u");
        set_entry(&mut metadata["annotations"], EPOCH_ANNOTATION, &epoch.to_string());
        slice
    }

    /// Points the slice at this pod, unless this instance is no longer the leader in `epoch`.
    pub fn claim(
        &self,
        api: &dyn Api,
        epoch: u64,
        leadership: &dyn Leadership,
    ) -> Result<(), ApiError> {
        let (service, ports) = self.read_service(api)?;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let slice = self.read_or_create_slice(api, &service)?;
            let wanted = self.pointed_at_pod(slice.clone(), &ports, epoch);
            if wanted == slice {
                return Ok(());
            }
            let is_leader = leadership.confirm(epoch)?;
            if !is_leader {
                return Ok(());
            }
            match api.replace(&self.slice_path(), &wanted) {
                Err(ApiError::Conflict(_)) if attempts < MAX_ATTEMPTS => {}
                Err(error) => return Err(error),
                Ok(_) => {
                    let address = self.address;
                    tracing::info!(service = self.service, %address, "the Kubernetes Service now points at this pod");
                    return Ok(());
                }
            }
        }
    }

    /// Checks that the Service is suitable and that the slice may be read. Nothing is written.
    pub fn check(&self, api: &dyn Api) -> Result<(), ApiError> {
        self.read_service(api)?;
        match api.get(&self.slice_path()) {
            Ok(_) | Err(ApiError::NotFound(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Removes this pod from the slice, if the slice is still as this instance wrote it in `epoch`.
    pub fn release(&self, api: &dyn Api, epoch: u64) -> Result<(), ApiError> {
        let mut slice = api.get(&self.slice_path())?;
        let is_own = slice["metadata"]["annotations"][EPOCH_ANNOTATION].as_str()
            == Some(&epoch.to_string())
            && slice["endpoints"][0]["addresses"] == json!([self.address]);
        if !is_own {
            return Ok(());
        }
        slice["endpoints"] = json!([]);
        match api.replace(&self.slice_path(), &slice) {
            Ok(_) | Err(ApiError::Conflict(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Sets an entry of an object's labels or annotations, which may be missing.
fn set_entry(map: &mut Value, key: &str, value: &str) {
    if !map.is_object() {
        *map = json!({});
    }
    map[key] = value.into();
}

/// Converts a port of a Service to a port of its slice. The API server has filled in `targetPort` and `protocol`.
fn slice_port(port: &Value) -> Result<Value, String> {
    let Some(number) = port["targetPort"].as_u64() else {
        return Err(format!(
            "the Service's targetPort {} is a name; write the port's number",
            port["targetPort"]
        ));
    };
    Ok(
        json!({ "name": port["name"].as_str().unwrap_or(""), "port": number, "protocol": port["protocol"] }),
    )
}
