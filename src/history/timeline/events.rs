//! Describes a stored event in words.

use super::bursts::past_tense_reason;
use super::{Explanation, Severity, plural};
use crate::history::EventRecord;

/// Names what an event is about, such as `Member ue4` or `Bearer north-1`.
fn subject_of(event: &EventRecord) -> String {
    match (event.text("member"), &event.call, &event.bearer) {
        // The history was told to keep no names of people.
        (Some(""), ..) => "A member".into(),
        (Some(member), ..) => format!("Member {member}"),
        (None, Some(_), _) => "The call".into(),
        (None, None, Some(bearer)) => format!("Bearer {bearer}"),
        (None, None, None) => "An object".into(),
    }
}

fn unmap_reason(code: &str) -> &str {
    match code {
        "silence" => "it had been silent for `silence_ms`",
        "released" => "the server ended the conversation",
        "unicast" => "the server moved it to unicast",
        "displaced" => "the bearer was changed, removed or unreachable",
        "preempted" => "a call with a higher priority needed the capacity",
        "yielded" => "it was silent, and another group needed the capacity",
        "shutdown" => "mb2u was stopping",
        other => past_tense_reason(other),
    }
}

fn command(code: &str) -> &'static str {
    match code {
        "map" => "The server asked for the call to be broadcast.",
        "unmap" => "The server ended the call's broadcast.",
        "hold" => "The server forced the call to stay on unicast.",
        _ => "The server moved the call to unicast.",
    }
}

pub(super) fn explain(event: &EventRecord) -> Explanation {
    use Severity::{Ok, Problem, Warning};
    let text = |field| event.text(field).unwrap_or_default();
    let count = |field| event.fields.get(field).and_then(|count| count.as_u64()).unwrap_or(0);
    let subject = subject_of(event);
    let bearer = event.bearer.as_deref().unwrap_or_default();
    let node = if text("mbsmf").is_empty() { "BM-SC" } else { "MB-SMF" };
    let reason = text("reason");
    let reason_words = reason.replace('_', " ");
    let detail = event.text("detail").map(|detail| format!(": {detail}")).unwrap_or_default();
    let origin = if text("origin") == "reload" { "by a reload" } else { "through the API" };
    let datagrams = plural(count("packets"), "datagram");
    let source = text("source");
    let (severity, text) = match &*event.event {
        "mapped" => (Ok, format!("The call was mapped to {} on bearer {bearer}.", text("media"))),
        "unmapped" => {
            let severity = if matches!(reason, "displaced" | "preempted") { Warning } else { Ok };
            (severity, format!("The call left bearer {bearer}, because {}.", unmap_reason(reason)))
        }
        "refused" => {
            let severity = if reason == "too_few_listeners" { Ok } else { Warning };
            let cause = event.text("detail").unwrap_or(past_tense_reason(reason));
            (severity, format!("The call stayed on unicast, because {cause}."))
        }
        "bmsc_unreachable" => {
            (Problem, format!("The BM-SC of bearer {bearer} became unreachable ({reason_words})."))
        }
        "bmsc_reachable" => (Ok, format!("The BM-SC of bearer {bearer} became reachable again.")),
        "oversize" => (Problem, format!("A packet exceeded the `mtu` of bearer {bearer}.")),
        "key_exhausted" => {
            (Problem, format!("Sending stopped, because the `{reason}` had no index left."))
        }
        "set_aside" => (Problem, format!("{subject} could not be applied, and was set aside.")),
        "reinstated" => (Ok, format!("{subject} was applied, after having been set aside.")),
        "bearer_activated" => (Ok, format!("The {node} activated bearer {bearer}.")),
        "bearer_refused" => {
            (Warning, format!("A request to the {node} for bearer {bearer} failed{detail}."))
        }
        "bearer_ended" => {
            (Problem, format!("Bearer {bearer} ended at the {node} ({reason_words})."))
        }
        "announcement_changed" => (Ok, format!("The announcement of bearer {bearer} changed.")),
        "mb2c_connected" => (Ok, format!("MB2-C link {} connected.", text("mb2c"))),
        "mb2c_disconnected" => (Warning, format!("MB2-C link {} was down{detail}.", text("mb2c"))),
        "mbsmf_connected" => (Ok, format!("MB-SMF link {} connected{detail}.", text("mbsmf"))),
        "mbsmf_disconnected" => {
            (Warning, format!("MB-SMF link {} was down{detail}.", text("mbsmf")))
        }
        "role_changed" => (Warning, format!("This instance became {reason}{detail}.")),
        "etcd_unreachable" => (Warning, format!("etcd became unreachable{detail}.")),
        "etcd_reachable" => (Ok, "etcd became reachable again.".into()),
        "cluster_warning" => (Warning, format!("The cluster had a fault{detail}.")),
        "cluster_warning_ended" => (Ok, format!("A fault of the cluster ended ({reason_words}).")),
        "overloaded" => (
            Warning,
            format!(
                "Worker {} was overloaded, and began to drop {reason} packets.",
                count("worker")
            ),
        ),
        "overload_ended" => (Ok, format!("The overload of worker {} ended.", count("worker"))),
        "urgency_changed" => (
            Ok,
            format!("The urgency became {} ({reason_words}).", text("urgency").replace('_', " ")),
        ),
        "unknown_sender" => {
            let listen = text("listen");
            let part = if reason == "wrong_port" { "port" } else { "address" };
            let text = format!(
                "mb2u dropped {datagrams} from {source} on {listen}, because no call there accepts that source {part}."
            );
            (Problem, text)
        }
        "authentication_failed" => (
            Problem,
            format!(
                "{datagrams} of floor control from {source} failed authentication with `floor_key_in`."
            ),
        ),
        "gap" => (Warning, "Some events were lost, because too many occurred at once.".into()),
        "created" => (Ok, format!("{subject} was created {origin}{detail}.")),
        "changed" => (Ok, format!("{subject} was changed {origin}{detail}.")),
        "removed" => (Ok, format!("{subject} was removed {origin}.")),
        "key_changed" => {
            let [field, old, new] = ["field", "previous_fingerprint", "fingerprint"].map(text);
            let text = format!(
                "{subject} got another `{field}` {origin}: its fingerprint changed from {old} to {new}."
            );
            match reason {
                "same_id" => (
                    Warning,
                    text + " The key ID or MKI stayed the same, so handsets cannot tell the keys apart.",
                ),
                _ => (Ok, text),
            }
        }
        "command" => (Ok, command(reason).into()),
        "report" => (Ok, format!("{subject} sent a listening report{detail}.")),
        "reloaded" => (Ok, "The configuration file was reloaded.".into()),
        "reload_refused" => {
            (Warning, format!("A reload of the configuration file was refused{detail}."))
        }
        "started" if reason == "take_over" => {
            (Ok, format!("A new process of mb2u {} took over.", text("version")))
        }
        "started" => (Ok, format!("mb2u {} started.", text("version"))),
        "stopped" => (Warning, "mb2u was stopped.".into()),
        "packets_lost" => {
            (Warning, format!("The whole sidecar lost {datagrams} as `{reason}`{detail}."))
        }
        "records_missed" => {
            (Warning, format!("The history missed {}{detail}.", plural(count("records"), "record")))
        }
        other => (Ok, format!("An event of kind {other} occurred{detail}.")),
    };
    Explanation { severity, cause: None, text }
}
