//! The simulated MCPTT server: its talkers, and its API clients, which record the changes that were acknowledged.

use super::deployment::{Deployment, FIRST_PORT, GROUPS, ROAMING_USER, wait_until};
use super::host::SimulatedProcess;
use super::{one_in, random, random_milliseconds, trace};
use crate::announcement::Report;
use crate::cluster::FencingToken;
use crate::config::{Kind, Name, ReportedBearer};
use crate::runtime::desired::Desired;
use crate::runtime::lifecycle::State;
use crate::runtime::{Edit, Refusal, RefusedTransaction};
use crate::subchannel::Order;
use crate::threads::{self, lock, simulated};
use serde_json::json;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

/// The TMGI of the bearer in the area `north`.
pub const NORTH: &str = "00000199f907";
const PACKET_INTERVAL: Duration = Duration::from_millis(200);

/// The object that one client changes. A number called the *version* stands for the object's contents, and is `None`
/// while the object does not exist.
#[derive(Debug, Clone, Copy)]
enum Subject {
    /// A member of a call that the configuration file defines. The version is the member's SSRC.
    Member,
    /// A call and its key, which change together. The version is the call's `payload_kbps`.
    Call,
    /// The listening status of a member that the configuration file defines. The version is 1 if listening, else 0.
    Report,
    /// Where [`ROAMING_USER`] is. The version is 1 in the area `north` and 0 outside it, and is `None` while the
    /// sidecar has no record of the user.
    User,
}

const SUBJECTS: [Subject; 4] = [Subject::Member, Subject::Call, Subject::Report, Subject::User];

type Version = Option<u32>;

struct Client {
    /// The versions that the sidecar may have: the last acknowledged one, and those of later changes whose outcome is
    /// unknown.
    possible: BTreeSet<Version>,
    /// The fencing token of the instance that acknowledged the last version. An instance with an older token may not
    /// know that version.
    acknowledged_by: Option<FencingToken>,
    is_waiting: bool,
}

/// One API client for each subject, in the order of `SUBJECTS`.
pub struct Server([Mutex<Client>; SUBJECTS.len()]);

impl Subject {
    fn version_in(self, desired: &Desired) -> Version {
        let catalog = &desired.catalog;
        let member = |call: &str, member: &str| {
            catalog.call(call).expect("the file defines the call").members.get(member)
        };
        match self {
            Self::Member => member("0", "added")
                .map(|member| member.ssrc.expect("the added member has an SSRC")),
            Self::Call => {
                let call = catalog.call("added");
                assert_eq!(
                    call.is_some(),
                    catalog.all(Kind::Key).contains_key("added"),
                    "only half of a transaction was applied"
                );
                call.map(|call| call.payload_kbps.into())
            }
            Self::Report => {
                Some(member("2", "of-file").expect("the file defines the member").listening.into())
            }
            Self::User => {
                let user = desired.user(&ROAMING_USER.into()).expect("the user is in a call");
                let version =
                    (desired.user_count() > 0).then(|| user.areas.contains(&"north".into()).into());
                let copy =
                    &member("0", "roaming").expect("the file defines the member").general_purpose;
                let of_member = copy.as_ref().map(|status| {
                    status.heard.iter().any(|ReportedBearer(name, _)| &**name == "north").into()
                });
                assert_eq!(of_member, version, "a member's status differs from its user's");
                version
            }
        }
    }

    /// Returns random edits, and the version that results from them. Each change must have a new `serial`.
    fn random_edits(self, serial: u32) -> (Vec<Edit>, Version) {
        let added = Name::from("added");
        let version = (!one_in(3)).then_some(serial);
        match self {
            Self::Member => {
                let value = version.map(
                    |ssrc| json!({ "media": "127.0.0.2:7002", "ssrc": ssrc, "listening": true }),
                );
                (vec![Edit::Member("0".into(), added, value)], version)
            }
            Self::Call if version.is_none() => (
                vec![Edit::Remove(Kind::Call, added.clone()), Edit::Remove(Kind::Key, added)],
                None,
            ),
            Self::Call if one_in(3) => {
                (vec![Edit::Patch(Kind::Call, added, json!({ "payload_kbps": serial }))], version)
            }
            Self::Call => {
                let key = json!({ "master_key": format!("{serial:032x}"), "master_salt": "00".repeat(12) });
                let call = json!({
                    "group": "9", "listen": "127.0.0.1:5900", "areas": ["north"], "media_key": "added",
                    "payload_kbps": serial, "members": { "m": { "media": "127.0.0.2:7004" } }
                });
                (
                    vec![
                        Edit::Put(Kind::Key, added.clone(), key),
                        Edit::Put(Kind::Call, added, call),
                    ],
                    version,
                )
            }
            Self::Report => {
                let status = if version.is_some() { "listening" } else { "not-listening" };
                let report =
                    listening_report(status, "<session-id>sip:s@example.org</session-id>", NORTH);
                (
                    vec![Edit::Report("2".into(), "of-file".into(), report)],
                    Some(version.is_some().into()),
                )
            }
            Self::User if version.is_none() => (vec![Edit::RemoveUser(ROAMING_USER.into())], None),
            Self::User => {
                let is_in_area = one_in(2);
                let tmgi = if is_in_area { NORTH } else { "aaaaaa99f907" };
                (vec![general_purpose_report(ROAMING_USER, tmgi)], Some(is_in_area.into()))
            }
        }
    }
}

fn listening_report(status: &str, scope_xml: &str, tmgi: &str) -> Report {
    let xml = format!(
        "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>\
         <mbms-listening-status>{status}</mbms-listening-status>{scope_xml}\
         <TMGI>{tmgi}</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    );
    Report::parse(xml.as_bytes()).unwrap()
}

pub fn general_purpose_report(user: &str, tmgi: &str) -> Edit {
    Edit::UserReport(
        user.into(),
        listening_report("listening", "<general-purpose>true</general-purpose>", tmgi),
    )
}

impl Default for Server {
    fn default() -> Self {
        let client =
            |first| Client { possible: [first].into(), acknowledged_by: None, is_waiting: false };
        // At first the added member and call do not exist, the file's member is listening, and the user is unknown.
        Self([None, None, Some(1), None].map(client).map(Mutex::new))
    }
}

impl Server {
    pub fn is_idle(&self) -> bool {
        self.0.iter().all(|client| !lock(client).is_waiting)
    }

    /// Checks every subject, and that the workers count the right listeners. No change may be in progress.
    pub fn check_all(&self, active: &Arc<SimulatedProcess>) {
        for subject in SUBJECTS {
            self.check(subject, active);
        }
        let desired = &active.handle().view().desired;
        let of_file = 1;
        let added = u32::from(Subject::Member.version_in(desired).is_some());
        let roaming = Subject::User.version_in(desired).unwrap_or(0);
        let counted = Arc::new(OnceLock::new());
        let answer = counted.clone();
        active.run(move |_, handle| {
            let status = handle.call_status(&"0".into()).unwrap();
            answer.set(status.conversations[0].listeners).unwrap();
        });
        wait_until(Duration::from_secs(15), "the workers answer", || counted.get().is_some());
        assert_eq!(
            counted.get(),
            Some(&(of_file + added + roaming)),
            "the listeners are miscounted"
        );
    }

    fn check(&self, subject: Subject, active: &SimulatedProcess) {
        // A real process answers no request while it hands over, and the new process may already have made changes.
        if matches!(active.handle().view().state, State::HandingOver(_)) {
            return;
        }
        let client = lock(&self.0[subject as usize]);
        let version = subject.version_in(&active.handle().view().desired);
        assert!(
            client.possible.contains(&version) || active.token() < client.acknowledged_by,
            "an acknowledged change is lost, or a refused one appears: {} has {subject:?} {version:?}, \
             and not one of {:?}",
            active.host.name,
            client.possible
        );
    }

    fn change(&self, subject: Subject, serial: u32, active: &Arc<SimulatedProcess>) {
        self.check(subject, active);
        let (edits, version) = subject.random_edits(serial);
        lock(&self.0[subject as usize]).is_waiting = true;
        let (result, token) = transact_and_get_token(active, edits).unzip();
        let token = token.flatten();
        trace(format!("{} sets {subject:?} to {version:?}: {result:?}", active.host.name));
        let mut client = lock(&self.0[subject as usize]);
        client.is_waiting = false;
        match result {
            // An instance with an older token has been replaced, so its acknowledgement counts only as an unknown
            // outcome.
            Some(Ok(())) if token >= client.acknowledged_by => {
                client.possible = [version].into();
                client.acknowledged_by = token;
            }
            None | Some(Ok(()) | Err(Refusal::OutcomeUnknown(_))) => {
                client.possible.insert(version);
            }
            Some(Err(_)) => {}
        }
    }
}

/// Applies edits and waits for the result. Returns `None` if the process ends without answering.
pub fn transact(process: &Arc<SimulatedProcess>, edits: Vec<Edit>) -> Option<Result<(), Refusal>> {
    transact_and_get_token(process, edits).map(|(result, _)| result)
}

/// Like [`transact`], but also returns the fencing token that the process had when it answered. The process may have
/// been deposed and elected again while the request was waiting.
fn transact_and_get_token(
    process: &Arc<SimulatedProcess>,
    edits: Vec<Edit>,
) -> Option<(Result<(), Refusal>, Option<FencingToken>)> {
    let (sender, answer) = crossbeam_channel::bounded(1);
    let client = simulated::this_process();
    let own = process.clone();
    process.run(move |_, handle| {
        handle.transact(edits, move |result: Result<_, RefusedTransaction>| {
            if own.is_alive() {
                let result = result.map(drop).map_err(|refused| refused.refusal);
                let token = own.handle().view().state.token();
                let _ = sender.send((result, token));
                simulated::notify(client);
            }
        })
    });
    let is_over = || (!answer.is_empty() || !process.is_alive()).then_some(());
    simulated::wait_for(threads::FOREVER, is_over);
    answer.try_recv().ok()
}

/// Starts a site's API clients, and a dispatcher whose random changes are not checked.
pub fn start(deployment: &Arc<Deployment>, site: usize) {
    for subject in SUBJECTS {
        let deployment = deployment.clone();
        simulated::start_process("client", move || {
            let site = &deployment.sites[site];
            for serial in 1.. {
                // Sleep for whole multiples of 500 ms, so that requests often coincide and share a commit.
                simulated::sleep(Duration::from_millis(500) * random(1..6) as u32);
                if let Some(active) = site.active()
                    && deployment.is_changing.load(Relaxed)
                {
                    site.server.change(subject, serial, &active);
                }
            }
        });
    }
    let deployment = deployment.clone();
    simulated::start_process("dispatcher", move || {
        loop {
            simulated::sleep(random_milliseconds(0..6000));
            let Some(active) = deployment.sites[site].active() else { continue };
            if !deployment.is_changing.load(Relaxed) {
                continue;
            }
            let call = Name::from(random(0..GROUPS).to_string());
            let edit = match random(0..5) {
                0 => Edit::Patch(Kind::Call, "1".into(), json!({ "priority": random(0..9) })),
                1 => Edit::Member("1".into(), "of-file".into(), None),
                2 => Edit::Order(call, Order::Map),
                3 => Edit::Order(call, Order::Unmap),
                _ => Edit::Order(call, Order::Unicast),
            };
            transact(&active, vec![edit]);
        }
    });
}

/// Starts the talkers, which send the same packets to every site. Each talk burst starts at sequence number zero, and
/// talkers reuse their SSRCs, so only the ROC keeps their nonces distinct.
pub fn start_talkers(deployment: &Arc<Deployment>) {
    let deployment = deployment.clone();
    simulated::start_process("talkers", move || {
        // For each group, the current talker's SSRC and next sequence number.
        let mut bursts = [None::<(u32, u16)>; GROUPS];
        loop {
            simulated::sleep(PACKET_INTERVAL);
            for (group, burst) in bursts.iter_mut().enumerate() {
                // At random times, a silent group starts a talk burst, or a talking group ends its burst.
                if one_in(6) {
                    let talker = simulated::time().as_secs() as usize / 3 + random(0..2);
                    *burst = burst.is_none().then_some(((talker << 8 | group) as u32, 0));
                }
                let Some((ssrc, sequence)) = burst else { continue };
                let timestamp = simulated::time().as_millis() as u32;
                let header = [
                    &[0x80, 96][..],
                    &sequence.to_be_bytes(),
                    &timestamp.to_be_bytes(),
                    &ssrc.to_be_bytes(),
                ];
                let packet = [header.concat(), vec![0; 32]].concat();
                *sequence += 1;
                for active in deployment.sites.iter().filter_map(|site| site.active()) {
                    active.host.inbox.push(FIRST_PORT + group as u16, packet.clone());
                    for worker in active.handle().shared.workers.0.iter() {
                        worker.wake();
                    }
                }
            }
        }
    });
}
