//! The etcd behaviour that mb2u relies on. The same checks run against the in-memory etcd and a real one.

use super::in_memory::InMemory;
use super::*;
use crate::config::{ClusterConfig, from_value};
use serde_json::json;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

const TIMEOUT: Duration = Duration::from_secs(5);

fn write(etcd: &dyn Transport, compare: Vec<Comparison>, success: Vec<Operation>) -> Outcome {
    etcd.transact(&Transaction::new(compare, success), TIMEOUT).unwrap()
}

fn put(etcd: &dyn Transport, key: &str, value: &str, lease: i64) -> i64 {
    write(etcd, vec![], vec![Operation::put(key, value.as_bytes(), lease)]).header.revision
}

fn keys(etcd: &dyn Transport, range: &Range) -> Vec<String> {
    etcd.range(range, TIMEOUT).unwrap().kvs.into_iter().map(|entry| entry.key).collect()
}

fn comparisons_decide_which_branch_runs(etcd: &dyn Transport) {
    let holds = |comparison| write(etcd, vec![comparison], vec![]).succeeded;
    assert!(holds(Comparison::HasRevision("a".into(), 0)));
    assert!(!holds(Comparison::ValueIsBelow("a".into(), "z".into())));
    let revision = put(etcd, "a", "5", 0);
    assert!(holds(Comparison::HasRevision("a".into(), revision)));
    assert!(!holds(Comparison::HasRevision("a".into(), 0)));
    assert!(holds(Comparison::ValueIsBelow("a".into(), "6".into())));
    assert!(!holds(Comparison::ValueIsBelow("a".into(), "5".into())));
    assert!(holds(Comparison::ValueIsAbove("a".into(), "4".into())));
    assert!(!holds(Comparison::ValueIsAbove("a".into(), "5".into())));
    assert!(!holds(Comparison::ValueIsAbove("missing".into(), "".into())));
    let refused = Transaction {
        compare: vec![Comparison::HasRevision("a".into(), 0)],
        success: vec![Operation::put("a", b"6", 0)],
        failure: vec![Operation::get("a")],
    };
    let outcome = etcd.transact(&refused, TIMEOUT).unwrap();
    assert_eq!((outcome.succeeded, outcome.header.revision), (false, revision));
    assert_eq!(outcome.found()[0][0].value, b"5");
    assert!(!write(etcd, vec![], vec![Operation::create("a", b"7")]).has_all_succeeded());
    assert!(write(etcd, vec![], vec![Operation::create("b", b"7")]).has_all_succeeded());
}

fn a_large_transaction_has_one_revision_and_earlier_revisions_can_be_read(etcd: &dyn Transport) {
    let before = put(etcd, "many0", "", 0);
    let puts = (0..300).map(|number| Operation::put(&format!("many/{number:03}"), b"", 0));
    let revision = write(etcd, vec![], puts.collect()).header.revision;
    assert_eq!(revision, before + 1);
    write(etcd, vec![], vec![Operation::Delete("many/000".into())]);
    let unchanged = write(etcd, vec![], vec![Operation::Delete("many/000".into())]);
    assert_eq!(unchanged.header.revision, revision + 1);
    let two = Range { limit: 2, ..Range::prefix("many/") };
    assert_eq!(keys(etcd, &two), ["many/001", "many/002"]);
    assert!(etcd.range(&two, TIMEOUT).unwrap().more);
    assert_eq!(keys(etcd, &Range { revision, ..two.clone() }), ["many/000", "many/001"]);
    assert_eq!(keys(etcd, &Range { is_descending: true, ..two }), ["many/299", "many/298"]);
}

fn a_key_is_deleted_when_its_lease_is_revoked_or_expires(etcd: &dyn Transport) {
    let [revoked, expiring] =
        [(); 2].map(|()| etcd.grant(Duration::from_secs(2), TIMEOUT).unwrap().id);
    put(etcd, "leased/revoked", "", revoked);
    put(etcd, "leased/expiring", "", expiring);
    assert_eq!(etcd.keep_alive(revoked, TIMEOUT).unwrap().unwrap().seconds, 2);
    etcd.revoke(revoked, TIMEOUT).unwrap();
    assert!(etcd.keep_alive(revoked, TIMEOUT).unwrap().is_none());
    let late = Transaction::new(vec![], vec![Operation::put("leased/late", b"", revoked)]);
    assert!(matches!(etcd.transact(&late, TIMEOUT), Err(EtcdError::Refused(_))));
    assert_eq!(keys(etcd, &Range::prefix("leased/")), ["leased/expiring"]);
    let start = threads::now();
    while !keys(etcd, &Range::prefix("leased/")).is_empty() {
        assert!(threads::elapsed_since(start) < Duration::from_secs(60));
        threads::sleep(Duration::from_millis(100));
    }
    assert!(etcd.keep_alive(expiring, TIMEOUT).unwrap().is_none());
}

fn a_watch_delivers_later_changes_oldest_first(etcd: &dyn Transport) {
    let after = put(etcd, "watched/before", "", 0);
    put(etcd, "watched/key", "1", 0);
    put(etcd, "unwatched", "", 0);
    write(etcd, vec![], vec![Operation::Delete("watched/key".into())]);
    let mut seen = Vec::new();
    let mut on_changes = |changes: Changes| {
        let events = changes.events.into_iter();
        seen.extend(
            events.map(|change| (change.is_removal(), change.kv.key, change.kv.mod_revision)),
        );
        seen.len() < 2
    };
    etcd.watch("watched/", after, TIMEOUT, &mut on_changes).unwrap();
    assert_eq!(
        seen,
        [(false, "watched/key".into(), after + 1), (true, "watched/key".into(), after + 3)]
    );
}

fn check_contract(etcd: &dyn Transport, compact: impl Fn(i64)) {
    comparisons_decide_which_branch_runs(etcd);
    a_large_transaction_has_one_revision_and_earlier_revisions_can_be_read(etcd);
    a_key_is_deleted_when_its_lease_is_revoked_or_expires(etcd);
    a_watch_delivers_later_changes_oldest_first(etcd);

    assert!(etcd.alarms(TIMEOUT).unwrap().is_empty());

    compact(put(etcd, "last", "", 0));
    let mut is_canceled = false;
    let mut on_changes = |changes: Changes| {
        is_canceled = changes.canceled;
        !is_canceled
    };
    etcd.watch("watched/", 1, TIMEOUT, &mut on_changes).unwrap();
    assert!(is_canceled);
    let compacted = Range { revision: 2, ..Range::key("a") };
    assert!(matches!(etcd.range(&compacted, TIMEOUT), Err(EtcdError::Refused(_))));
}

#[test]
fn the_etcd_in_memory_keeps_the_contract() {
    threads::simulated::run(0, || {
        let etcd = InMemory::default();
        check_contract(&etcd, |_| etcd.compact());
    });
}

struct RealEtcd(Child);

impl Drop for RealEtcd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs etcd on the PATH; scripts/check-outside runs it"]
fn a_real_etcd_keeps_the_contract() {
    let free_ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [client, peer] = free_ports.map(|port| format!("http://{}", port.local_addr().unwrap()));
    let data = tempfile::tempdir().unwrap();
    let mut command = Command::new("etcd");
    command.arg("--data-dir").arg(data.path().join("etcd"));
    command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
    command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
    command.args(["--initial-cluster", &format!("default={peer}")]);
    let _etcd = RealEtcd(command.stderr(Stdio::null()).spawn().expect("etcd is on the PATH"));
    let table = json!({ "etcd": [client], "name": "contract", "secret_file": "unused" });
    let gateway = Gateway::new(&from_value::<ClusterConfig>(&table).unwrap()).unwrap();
    let start = threads::now();
    while gateway.range(&Range::key("a"), TIMEOUT).is_err() {
        assert!(threads::elapsed_since(start) < Duration::from_secs(60), "etcd does not start");
        threads::sleep(Duration::from_millis(50));
    }
    check_contract(&gateway, |revision| {
        let agent = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
        let request = json!({ "revision": revision, "physical": true }).to_string();
        agent.post(format!("{client}/v3/kv/compaction")).send(request).unwrap();
    });
}
