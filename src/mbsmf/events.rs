//! Reads an MbsSessionEventReportList (TS 29.571), from a notification or from an answer.

use super::json;
use super::requests::{DELIVERY_STATUS, TMGI_EXPIRY, TUNNEL_CHANGE};
use crate::activation::{BearerId, Notification};
use serde_json::Value;

/// Returns the reports in `event_list` that need action. They are all about the session `id`.
pub fn read_reports(event_list: &Value, id: &BearerId) -> Vec<Notification> {
    let read = |report: &Value| match report["eventType"].as_str()? {
        TMGI_EXPIRY => Some(Notification::TmgiExpired(id.tmgi.clone())),
        DELIVERY_STATUS if report["broadcastDelStatus"] == "TERMINATED" => {
            let cause = "the MB-SMF reports that the broadcast has been terminated";
            Some(Notification::Stopped(id.clone(), cause.into()))
        }
        TUNNEL_CHANGE => Some(tunnel_change(&report["ingressTunAddrInfo"], id)),
        _ => None,
    };
    json::items(&event_list["eventReportList"]).filter_map(read).collect()
}

fn tunnel_change(info: &Value, id: &BearerId) -> Notification {
    match json::read_tunnel(&info["ingressTunAddr"]) {
        Some(address) => Notification::TunnelChanged(id.clone(), address),
        None => {
            let cause = "the MB-SMF reports a new ingress tunnel, but no usable address for it";
            Notification::Stopped(id.clone(), cause.into())
        }
    }
}
