//! Judges a burst, and describes it in words.

use super::conditions::Conditions;
use super::{Explanation, Severity, duration, plural};
use crate::config::Urgency;
use crate::history::{BurstRecord, EventRecord, Time};

/// A talker who holds the floor sends at least comfort noise, so a pause of this length is a fault.
const SUSPICIOUS_PAUSE_MS: u32 = 2000;
/// A talker who has the floor for less than this may merely have tapped the button.
const TIME_TO_SPEAK_MS: i64 = 1000;

/// Why a packet was not broadcast.
struct Reason {
    /// The key in `not_broadcast`, or the `unicast_reason`.
    code: &'static str,
    /// The timeline's `cause`.
    cause: &'static str,
    /// The reason as a clause about the present.
    present: &'static str,
    /// The reason as a clause about the past.
    past: &'static str,
}

const fn reason(
    code: &'static str,
    cause: &'static str,
    present: &'static str,
    past: &'static str,
) -> Reason {
    Reason { code, cause, present, past }
}

#[rustfmt::skip]
const REASONS: [Reason; 14] = [
    reason("bmsc_unreachable", "bmsc_unreachable", "the BM-SC is unreachable", "the BM-SC was unreachable"),
    reason("no_bandwidth", "bearer_full", "the bearers are full", "the area's bearers were full"),
    reason("no_port", "bearer_full", "no subchannel is free", "the area's bearers had no free subchannel"),
    reason("no_bearer", "no_bearer", "no bearer is working", "the area had no working bearer"),
    reason("no_suitable_qci", "no_suitable_qci", "no bearer has a suitable QCI", "no bearer had a QCI that the call accepts"),
    reason("too_few_listeners", "too_few_listeners", "too few members are in coverage",
        "fewer than `min_listeners` members were in coverage"),
    reason("forced_unicast", "forced_unicast", "the server has forced unicast", "the server had forced the call to unicast"),
    reason("over_rate", "over_rate", "the call exceeds its admitted rate",
        "the call exceeded the rate that its `payload_kbps` and `packet_ms` reserve"),
    reason("oversize", "oversize", "packets exceed the bearer's MTU", "they exceeded the bearer's `mtu`"),
    reason("key_exhausted", "key_exhausted", "the key has no index left", "the key had no SRTP index left"),
    reason("too_many_talkers", "too_many_talkers", "the call has too many SSRCs", "the call had too many SSRCs at once"),
    reason("stale", "overload", "packets wait too long", "they had waited longer than `stale_ms`"),
    reason("queue_full", "overload", "a worker is overloaded", "the queue to an overloaded worker was full"),
    reason("shed", "overload", "a worker is overloaded", "an overloaded worker dropped them"),
];
/// The wording for `no_subchannel` without further detail, and for a later version's reasons.
const OTHER: Reason =
    reason("", "not_broadcast", "the call has no subchannel", "the call had no subchannel");

fn reason_for(code: &str) -> &'static Reason {
    REASONS.iter().find(|reason| reason.code == code).unwrap_or(&OTHER)
}

/// Returns a `unicast_reason` or a drop reason as a clause, such as "the bearers are full".
pub(crate) fn present_tense_reason(code: &str) -> &'static str {
    reason_for(code).present
}

pub(super) fn past_tense_reason(code: &str) -> &'static str {
    reason_for(code).past
}

/// Follows a call's media key from burst to burst.
pub(super) struct KeyHistory<'a> {
    /// The changes of the call's keys, oldest first.
    changes: &'a [EventRecord],
    /// The fingerprint of the last burst, once there has been a burst.
    last_fingerprint: Option<Option<String>>,
}

impl<'a> KeyHistory<'a> {
    pub fn new(changes: &'a [EventRecord]) -> Self {
        Self { changes, last_fingerprint: None }
    }

    /// Explains why handsets may have been unable to decrypt a burst, if there is such a risk.
    fn doubt_about(&mut self, burst: &BurstRecord) -> Option<String> {
        let previous = self.last_fingerprint.replace(burst.key_fingerprint.clone());
        let fingerprint = burst.key_fingerprint.as_deref();
        let earlier =
            &self.changes[..self.changes.partition_point(|change| change.time <= burst.end)];
        let latest = earlier.iter().rposition(|change| {
            change.text("field") == Some("media_key") && change.text("fingerprint") == fingerprint
        });
        let Some(index) = latest else {
            // No change was recorded, so the key was changed while mb2u was not running.
            let previous = previous.filter(|previous| previous.as_deref() != fingerprint)?;
            let [previous, current] =
                [previous.as_deref(), fingerprint].map(|key| key.unwrap_or("none"));
            return Some(format!(
                "The media key's fingerprint had changed from {previous} to {current} since the last burst. Handsets \
                 without the new key could not decrypt the speech."
            ));
        };
        let change = &earlier[index];
        let is_restored = earlier[..index]
            .iter()
            .any(|before| before.text("previous_fingerprint") == fingerprint);
        (change.text("reason") == Some("same_id") && !is_restored).then(|| {
            format!(
                "The media key ({}) had replaced another ({}) under the same key ID or MKI. Handsets that held the \
                 earlier key could not decrypt the speech.",
                fingerprint.unwrap_or_default(),
                change.text("previous_fingerprint").unwrap_or_default(),
            )
        })
    }
}

pub(super) fn explain(
    burst: &BurstRecord,
    conditions: &Conditions,
    keys: &mut KeyHistory,
    now: Time,
) -> Explanation {
    let talker = burst.talker.as_deref().unwrap_or("An unnamed talker");
    let urgency = match burst.urgency {
        Urgency::Emergency => "Emergency: ",
        Urgency::ImminentPeril => "Imminent peril: ",
        Urgency::Normal => "",
    };
    let key_doubt = keys.doubt_about(burst);
    let mut findings = Vec::new();
    let mut text = if burst.packets_in == 0 {
        findings.extend(missing_speech(burst, conditions, now));
        format!("{urgency}{talker} took the floor.")
    } else {
        findings.extend(losses(burst));
        if burst.unicast_shed > 0 {
            let datagrams = plural(burst.unicast_shed.into(), "datagram");
            let text = format!(
                "An overloaded worker dropped {datagrams} of the unicast, so members missed speech."
            );
            findings.push(Explanation::new(Severity::Problem, "overload", text));
        }
        findings
            .extend(key_doubt.map(|text| Explanation::new(Severity::Warning, "key_changed", text)));
        findings.extend(
            conditions
                .during(burst, "authentication_failed")
                .filter(|_| burst.talker.is_none())
                .cloned(),
        );
        if burst.longest_pause_ms >= SUSPICIOUS_PAUSE_MS {
            let pause = duration(burst.longest_pause_ms.into());
            let text = format!("No speech arrived for {pause} while the talker had the floor.");
            findings.push(Explanation::new(Severity::Warning, "speech_interrupted", text));
        }
        let verb = if burst.in_progress { "has been talking" } else { "talked" };
        let length = duration(burst.end.ms_since(burst.start));
        format!("{urgency}{talker} {verb} for {length}. {}", delivery(burst))
    };
    for finding in &findings {
        text += &format!(" {}", finding.text);
    }
    // Of equally severe findings, the first is the cause.
    let worst = findings.iter().rev().max_by_key(|finding| finding.severity);
    let severity = worst.map_or(Severity::Ok, |worst| worst.severity);
    Explanation { severity, cause: worst.and_then(|worst| worst.cause), text }
}

fn delivery(burst: &BurstRecord) -> String {
    let packets = plural(burst.packets_in.into(), "packet");
    let bearer = burst.bearer.as_deref().filter(|_| burst.packets_broadcast > 0);
    let on_bearer = bearer.map(|bearer| format!(" on bearer {bearer}")).unwrap_or_default();
    let BurstRecord { packets_broadcast, packets_unicast, .. } = burst;
    format!(
        "Of {packets}, {packets_broadcast} went by broadcast{on_bearer} and {packets_unicast} by unicast."
    )
}

/// Returns one finding for each reason why packets were not broadcast, the most frequent first.
fn losses(burst: &BurstRecord) -> Vec<Explanation> {
    let mut counts = Vec::from_iter(&burst.not_broadcast);
    counts.sort_by_key(|&(_, &packets)| std::cmp::Reverse(packets));
    let explain = |(code, &packets): (&String, &u32)| {
        let has_no_subchannel = code == "no_subchannel";
        let detail = burst.unicast_reason.as_ref().filter(|_| has_no_subchannel);
        let Reason { cause, past, .. } = reason_for(detail.unwrap_or(code));
        // Only for these two reasons do the bearer's listeners get unicast instead.
        let has_fallback =
            (has_no_subchannel || code == "bmsc_unreachable") && burst.packets_unicast >= packets;
        let severity = match *cause {
            "too_few_listeners" | "forced_unicast" => Severity::Ok,
            _ if has_fallback => Severity::Warning,
            _ => Severity::Problem,
        };
        let text =
            format!("{} missed the broadcast, because {past}.", plural(packets.into(), "packet"));
        Explanation::new(severity, cause, text)
    };
    counts.into_iter().map(explain).collect()
}

/// Explains a burst that has a Floor Taken and no speech. Returns `None` if it has only just begun.
fn missing_speech(burst: &BurstRecord, conditions: &Conditions, now: Time) -> Option<Explanation> {
    if let Some(rejection) = conditions.during(burst, "wrong_sender") {
        return Some(Explanation {
            text: format!("No speech was accepted. {}", rejection.text),
            ..rejection.clone()
        });
    }
    // A burst's record is up to a second old.
    if burst.in_progress && now.ms_since(burst.start) < 2 * TIME_TO_SPEAK_MS {
        return None;
    }
    let length = burst.end.ms_since(burst.start);
    let was_brief = !burst.in_progress && (1..TIME_TO_SPEAK_MS).contains(&length);
    let during = if length > 0 { format!(" in {}", duration(length)) } else { String::new() };
    let text = format!(
        "No speech arrived{during}. Either the server sent the speech to a port on which the call does not listen, \
         or the talker's handset sent none."
    );
    Some(Explanation::new(
        if was_brief { Severity::Warning } else { Severity::Problem },
        "no_speech",
        text,
    ))
}
