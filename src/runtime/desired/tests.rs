//! Tests of the desired state on its own, over rows in memory.

use super::*;
use crate::announcement::Report;
use crate::config::{Config, Purpose};
use crate::runtime::RefusedTransaction;
use crate::store::{RowSet, Rows, Table, Visitor};
use serde_json::{Value, json};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A fake host on which every port and socket is available.
struct FakeResources {
    now_s: u64,
}

impl Resources for FakeResources {
    fn wall_clock_s(&self) -> u64 {
        self.now_s
    }

    fn read_key_file(&mut self, _: &KeyFile) -> Result<KeyConfig, Problem> {
        unreachable!("no key here has a file")
    }

    fn unusable_keys(&mut self, _: &[Change]) -> Result<Vec<(Name, Problem)>, StoreError> {
        Ok(Vec::new())
    }

    fn address_of(&mut self, _: &str) -> Result<SocketAddr, ApplyError> {
        unreachable!("no bearer here has a host name")
    }

    fn grant_for(&mut self, _: &Name, _: &BearerConfig) -> Option<Arc<Grant>> {
        None
    }

    fn try_port(&mut self, _: &str, address: SocketAddr) -> Result<Option<u16>, ApplyError> {
        Ok(Some(address.port()))
    }

    fn open_sockets(&mut self, _: &Name, _: &Object) -> Result<(), ApplyError> {
        Ok(())
    }
}

/// Rows in memory that count how many of them are read.
struct CountedRows {
    rows: RowSet,
    read: AtomicUsize,
}

impl Rows for CountedRows {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        self.rows.scan(table, prefix, &mut |key, value| {
            self.read.fetch_add(1, Relaxed);
            visit(key, value)
        })
    }
}

#[derive(Clone)]
struct Instance {
    desired: Desired,
    rows: RowSet,
    /// The number of rows that the last change read, plus the number that it wrote.
    rows_touched: usize,
    now_s: u64,
}

impl Instance {
    fn start(file: &str, rows: RowSet) -> Self {
        let ports = serde_json::from_value(json!("6000-6099")).unwrap();
        let mut instance =
            Self { desired: Desired::new(Some(ports)), rows, rows_touched: 0, now_s: 0 };
        let is_first = true;
        instance.load(file, is_first);
        instance
    }

    fn change<T>(&mut self, work: impl FnOnce(&mut Draft) -> T) -> T {
        let rows = Arc::new(CountedRows { rows: self.rows.clone(), read: 0.into() });
        let mut resources = FakeResources { now_s: self.now_s };
        let mut draft = Draft::new(&self.desired, Batch::over(rows.clone()), &mut resources);
        let value = work(&mut draft);
        let staged = draft.finish();
        for (key, value) in &staged.rows {
            self.rows.set(key, value.as_deref());
        }
        self.rows_touched = rows.read.load(Relaxed) + staged.rows.len();
        self.desired = staged.next;
        value
    }

    /// The first load keeps the API's edits, as in a take-over. Later loads are reloads, which discard them.
    fn load(&mut self, file: &str, is_first: bool) {
        let config = Config::from_toml_for(Purpose::Running, file).unwrap();
        self.change(|draft| {
            let mut outdated = Outdated::default();
            let discards_edits = !is_first;
            draft
                .replace_file(&config.catalog, config.digests, discards_edits, &mut outdated)
                .unwrap();
            if is_first {
                draft.add_all_stored(&mut outdated).unwrap();
            }
            draft.reconcile_all(outdated).unwrap();
        });
    }

    fn reload(&mut self, file: &str) {
        let is_first = false;
        self.load(file, is_first);
    }

    fn transact(&mut self, edits: Vec<Edit>) -> Result<Vec<Outcome>, RefusedTransaction> {
        self.change(|draft| draft.transact(&edits))
    }

    /// Applies another instance's rows, as a standby does.
    fn follow(&mut self, rows: &RowSet) {
        let mut outdated = Outdated::default();
        for key in self.rows.changed_keys(rows) {
            outdated.add_row(&key);
        }
        self.rows = rows.clone();
        self.change(|draft| drop(draft.reconcile_all(outdated).unwrap()));
    }

    /// Returns the names of the applied objects and the users that differ between the two instances.
    fn differences_from(&self, other: &Self) -> Vec<Name> {
        let changes = self.desired.catalog.changes_to(&other.desired.catalog);
        let objects = changes.iter().map(Change::subject).map(|(_, name)| name);
        let users = crate::config::differences(&self.desired.users, &other.desired.users);
        objects.chain(users.map(|user| user.key)).cloned().collect()
    }
}

const BEARER: &str = "[bearers.b]\ntmgi = '00000199f907'\nbmsc = '127.0.0.1:7000'\nsource = '192.0.2.4'\n\
    general_purpose = '239.10.0.1:40000'\ngeneral_purpose_ssrc = 1\nsubchannel_address = '239.10.0.2'\n\
    subchannel_ports = '40002-49999'\n";

fn file(version: u8) -> String {
    let mut text = format!(
        "{BEARER}[keys.k0]\nmaster_key = '{}'\nmaster_salt = '{}'\n",
        "11".repeat(16),
        "22".repeat(12)
    );
    for call in 0..2 {
        text += &format!(
            "[calls.c{call}]\ngroup = 'file{call}'\nlisten = '127.0.0.1:0'\npriority = {}\n\
             members.m{} = {{ media = '127.0.0.2:7000', user = 'u0', listening = true }}\n",
            version * call,
            version % 2
        );
    }
    text
}

fn report(status: &str, session: &str) -> Report {
    let xml = format!(
        "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>\
         <mbms-listening-status>{status}</mbms-listening-status><session-id>{session}</session-id>\
         <TMGI>00000199f907</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    );
    Report::parse(xml.as_bytes()).unwrap()
}

fn random_edit(random: &mut fastrand::Rng) -> Edit {
    let call = Name::from(format!("c{}", random.u8(..4)));
    let member = format!("m{}", random.u8(..3));
    let key = format!("k{}", random.u8(..3));
    let config = json!({
        "media": "127.0.0.2:7000", "user": (random.u8(..4) > 0).then(|| format!("u{}", random.u8(..2))),
        "listening": random.bool(),
        "floor_key": (random.u8(..3) == 0).then_some(&key)
    });
    let group = format!("g{}", random.u8(..5));
    let user = Name::from(format!("u{}", random.u8(..3)));
    match random.u8(..16) {
        0 => {
            let value = json!({ "master_key": format!("{:032x}", random.u8(..)), "master_salt": "00".repeat(12) });
            Edit::Put(Kind::Key, key.into(), value)
        }
        1 => Edit::Remove(Kind::Key, key.into()),
        2 | 3 => {
            let listen = format!("127.0.0.1:{}", [0, 5000, 5002][random.usize(..3)]);
            Edit::Put(
                Kind::Call,
                call,
                json!({ "group": group, "listen": listen, "members": { member: config } }),
            )
        }
        4 => Edit::Remove(Kind::Call, call),
        5 => Edit::Patch(Kind::Call, call, json!({ "group": group })),
        6 => {
            let patch =
                [Value::Null, config, json!({ "listening": false })][random.usize(..3)].clone();
            Edit::Patch(Kind::Call, call, json!({ "members": { member: patch } }))
        }
        7 | 8 => Edit::Member(call, member.into(), (random.u8(..3) > 0).then_some(config)),
        9 => Edit::Report(call, member.into(), report("not-listening", "")),
        10 => Edit::Report(call, member.into(), report("listening", "")),
        11 => Edit::UserReport(user, report("not-listening", "")),
        12 => Edit::UserReport(user, report("listening", "")),
        13 => Edit::RemoveUser(user),
        _ => Edit::Report(call, member.into(), report("listening", "sip:s@example.org")),
    }
}

#[test]
fn active_standby_and_newly_started_instances_agree_after_random_edits_and_reloads() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut version = 0;
        let mut active = Instance::start(&file(version), RowSet::default());
        let mut standby = Instance::start(&file(version), active.rows.clone());
        let mut accepted = 0;
        for step in 0..80 {
            let before = active.clone();
            let edits = (0..random.usize(1..3)).map(|_| random_edit(&mut random)).collect();
            if random.u8(..20) == 0 {
                version = random.u8(..3);
                active.reload(&file(version));
                standby = Instance::start(&file(version), active.rows.clone());
            } else if active.transact(edits).is_ok() {
                accepted += 1;
            } else {
                assert_eq!(before.rows.changed_keys(&active.rows).count(), 0);
                assert_eq!(before.differences_from(&active), []);
            }
            active.desired.catalog.check_invariants();
            // Only the control thread's periodic review retries set-aside objects, so compare only when there are none.
            if active.desired.set_aside.entries.is_empty() && random.bool() {
                standby.follow(&active.rows);
                let fresh = Instance::start(&file(version), active.rows.clone());
                assert_eq!(active.differences_from(&fresh), [], "seed {seed}, step {step}");
                assert_eq!(active.differences_from(&standby), [], "seed {seed}, step {step}");
                standby.desired.catalog.check_invariants();
            }
        }
        assert!(accepted > 8, "seed {seed}");
    }
}

#[test]
fn adding_and_then_removing_a_member_of_a_call_from_the_file_leaves_no_row() {
    let mut instance = Instance::start(&file(0), RowSet::default());
    let before = instance.rows.clone();
    let edit = |value| vec![Edit::Member("c0".into(), "visitor".into(), value)];
    instance.transact(edit(Some(json!({ "media": "127.0.0.2:7002" })))).unwrap();
    let listens =
        Edit::Report("c0".into(), "visitor".into(), report("listening", "sip:s@example.org"));
    instance.transact(vec![listens]).unwrap();
    assert_eq!(before.changed_keys(&instance.rows).count(), 2);
    instance.transact(edit(None)).unwrap();
    assert_eq!(before.changed_keys(&instance.rows).count(), 0);
}

#[test]
fn member_edits_listening_reports_and_reloads_touch_as_many_rows_with_20_calls_as_with_2() {
    let rows_touched = |calls: u16, members: u16| {
        let mut instance = Instance::start(&file(0), RowSet::default());
        for call in 0..calls {
            let member = |number| {
                let user = format!("{call}.{number}");
                json!({ "media": "127.0.0.2:7000", "user": user, "listening": true })
            };
            let members =
                Value::from_iter((0..members).map(|number| (number.to_string(), member(number))));
            let listen = format!("127.0.0.1:{}", 5000 + call);
            let value = json!({ "group": call.to_string(), "listen": listen, "members": members });
            instance.transact(vec![Edit::Put(Kind::Call, call.to_string().into(), value)]).unwrap();
        }
        let edits = [
            Edit::Member("0".into(), "0".into(), Some(json!({ "media": "127.0.0.2:7002" }))),
            Edit::Report("0".into(), "1".into(), report("not-listening", "")),
            Edit::UserReport("1.1".into(), report("listening", "")),
        ];
        let [member, report, user_report] = edits.map(|edit| {
            instance.transact(vec![edit]).unwrap();
            instance.rows_touched
        });
        instance.reload(&file(1));
        [member, report, user_report, instance.rows_touched]
    };
    assert_eq!(rows_touched(2, 2), rows_touched(20, 100));
}

#[test]
fn a_repeated_general_purpose_report_is_stored_at_most_once_an_hour() {
    let mut instance = Instance::start(&file(0), RowSet::default());
    let rows_written = [100, 200, 3600, 3601].map(|now_s| {
        instance.now_s = now_s;
        instance.transact(vec![Edit::UserReport("u0".into(), report("listening", ""))]).unwrap();
        instance.rows_touched
    });
    assert_eq!(rows_written, [1, 0, 0, 1]);
}

/// An instance of version 0.1.0 may be the standby during an upgrade, and refuses a row with an unknown field.
#[test]
fn a_patch_stores_no_field_that_version_0_1_does_not_know_unless_that_field_is_set() {
    let mut instance = Instance::start(BEARER, RowSet::default());
    let call = json!({ "group": "g", "listen": "127.0.0.1:5000", "members": { "m": { "media": "127.0.0.2:7000" } } });
    let patch = json!({ "min_listeners": 2, "members": { "m": { "listening": true } } });
    let edits =
        vec![Edit::Put(Kind::Call, "c".into(), call), Edit::Patch(Kind::Call, "c".into(), patch)];
    instance.transact(edits).unwrap();
    let stored = String::from_iter(
        instance.rows.keys().filter_map(|key| instance.rows.value(&key).map(String::from)),
    );
    let is_stored = ["min_listeners", "urgency", "session_id", "floor_unicast"]
        .map(|field| stored.contains(field));
    assert_eq!(is_stored, [true, false, false, false]);
}
