//! The JSON forms of the common data types of TS 29.571.
//!
//! The readers take what they need from a value and ignore the rest, because real peers do not follow
//! the schemas exactly.

use crate::clock::{Nanos, SECOND};
use crate::config::{
    BearerRequest, Cell, Hex, MbsArea, MbsMode, Plmn, TrackingArea, TunnelAddress,
};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

/// Returns the items of an array. Any other value has none.
pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn plmn(plmn: Plmn) -> Value {
    json!({ "mcc": plmn.mcc(), "mnc": plmn.mnc() })
}

fn read_plmn(value: &Value) -> Option<Plmn> {
    Plmn::new(value["mcc"].as_str()?, value["mnc"].as_str()?)
}

/// Writes a TMGI that has a service ID of three octets, followed by a PLMN ID. Any other length
/// gives null.
pub fn tmgi(Hex(octets): &Hex) -> Value {
    let Some((service_id @ [_, _, _], network)) = octets.split_last_chunk() else {
        return Value::Null;
    };
    json!({ "mbsServiceId": hex::encode_upper(service_id), "plmnId": plmn(Plmn(*network)) })
}

pub fn read_tmgi(value: &Value) -> Option<Hex> {
    let mut service_id = [0; 3];
    hex::decode_to_slice(value["mbsServiceId"].as_str()?, &mut service_id).ok()?;
    Some(Hex([service_id, read_plmn(&value["plmnId"])?.0].concat().into()))
}

fn tracking_area(area: TrackingArea) -> Value {
    json!({ "plmnId": plmn(area.plmn), "tac": area.tac() })
}

fn read_tracking_area(value: &Value) -> Option<TrackingArea> {
    // The schema also allows the four digits of an LTE code.
    let tac = format!("{:0>6}", value["tac"].as_str()?);
    TrackingArea::new(read_plmn(&value["plmnId"])?, &tac)
}

/// Writes an MbsServiceArea. The schema allows no empty list.
pub fn area(area: &MbsArea) -> Value {
    let mut value = json!({});
    if !area.tracking_areas.is_empty() {
        value["taiList"] = area.tracking_areas.iter().copied().map(tracking_area).collect();
    }
    let mut cells_by_area = BTreeMap::<_, Vec<_>>::new();
    for cell in &area.cells {
        let identity = json!({ "plmnId": plmn(cell.tracking_area.plmn), "nrCellId": cell.nci() });
        cells_by_area.entry(cell.tracking_area).or_default().push(identity);
    }
    if !cells_by_area.is_empty() {
        let entry = |(area, cells)| json!({ "tai": tracking_area(area), "cellList": cells });
        value["ncgiList"] = cells_by_area.into_iter().map(entry).collect();
    }
    value
}

pub fn read_area(value: &Value) -> MbsArea {
    let mut cells = Vec::new();
    for entry in items(&value["ncgiList"]) {
        let Some(area) = read_tracking_area(&entry["tai"]) else { continue };
        let read_cell = |cell: &Value| Cell::new(area, cell["nrCellId"].as_str()?);
        cells.extend(items(&entry["cellList"]).filter_map(read_cell));
    }
    MbsArea::new(items(&value["taiList"]).filter_map(read_tracking_area).collect(), cells)
}

/// Reads the reduced area from an MbsSession, or from the NEF's own forms. The area is empty if it
/// is given geographically or by civic addresses.
pub fn read_reduced_area(value: &Value) -> Option<MbsArea> {
    let names =
        ["redMbsServArea", "reducedMbsServArea", "extRedMbsServArea", "reducedExtMbsServArea"];
    names.into_iter().map(|name| &value[name]).find(|area| area.is_object()).map(read_area)
}

pub fn service_type(mode: MbsMode) -> &'static str {
    match mode {
        MbsMode::Broadcast => "BROADCAST",
        MbsMode::Multicast => "MULTICAST",
    }
}

/// Writes an MbsServiceInfo with one media component.
///
/// It has no `mbsFlowDescs`, because a compressed packet would match no packet filter. It has no
/// `maxBitRate`, because an MB-UPF may enforce that with a burst size of one packet.
pub fn service_info(request: &BearerRequest) -> Value {
    let qos = json!({
        "5qi": request.qci,
        "guarBitRate": format!("{} Kbps", request.gbr_kbps),
        "reqMbsArp": {
            "priorityLevel": request.arp,
            "preemptCap": if request.may_preempt { "MAY_PREEMPT" } else { "NOT_PREEMPT" },
            "preemptVuln": if request.preemptable { "PREEMPTABLE" } else { "NOT_PREEMPTABLE" },
        },
    });
    json!({ "mbsMediaComps": { "1": { "mbsMedCompNum": 1, "mbsQoSReq": qos } } })
}

/// Writes an `ingressTunAddr`, which is a list.
pub fn tunnel(address: SocketAddr) -> Value {
    let name = if address.is_ipv4() { "ipv4Addr" } else { "ipv6Addr" };
    json!([{ name: address.ip(), "portNumber": address.port() }])
}

pub fn read_tunnel(list: &Value) -> Option<TunnelAddress> {
    let read = |entry: &Value, name| {
        let address: IpAddr = entry[name].as_str()?.parse().ok()?;
        Some(SocketAddr::new(address, entry["portNumber"].as_u64()?.try_into().ok()?))
    };
    let offered = items(list).flat_map(|entry| [read(entry, "ipv4Addr"), read(entry, "ipv6Addr")]);
    TunnelAddress::choose(offered.flatten())
}

pub fn time(since_epoch: Nanos) -> Value {
    let time = jiff::Timestamp::UNIX_EPOCH + std::time::Duration::from_nanos(since_epoch);
    format!("{time:.3}").into()
}

/// Reads an RFC 3339 time. A time beyond the range of [`Nanos`] becomes the nearest one within it.
pub fn read_time(value: &Value) -> Option<Nanos> {
    let time: jiff::Timestamp = value.as_str()?.parse().ok()?;
    Some(time.as_nanosecond().clamp(0, Nanos::MAX.into()) as Nanos)
}

/// Reads the date of an HTTP header (RFC 9110 5.6.7).
pub fn read_http_date(text: &str) -> Option<Nanos> {
    let since_epoch = httpdate::parse_http_date(text).ok()?.duration_since(std::time::UNIX_EPOCH);
    since_epoch.ok()?.as_secs().checked_mul(SECOND)
}
