//! Tests of several sidecars on one journal, whose writes may fail before or after they are
//! applied.

use super::*;
use crate::srtp::{HighWaterMarks, Revision};
use std::collections::HashSet;
use std::time::Duration;

/// The fault that affects the next write of the high-water marks.
#[derive(Clone, Copy, Default)]
enum Fault {
    #[default]
    None,
    LostRequest,
    LostAnswer,
    /// The response is lost, and the client's retry then fails its comparison.
    Repeated,
    /// The client gives up, and the request is applied by [`Etcd::deliver_late_write`].
    Late,
}

type Action = Box<dyn FnOnce() + Send>;

/// A fake of a cluster's shared journal.
#[derive(Default)]
struct Etcd {
    marks: Mutex<(Option<HighWaterMarks>, Revision)>,
    baselines: Mutex<Vec<KeyBaseline>>,
    keys: Mutex<HashMap<Fingerprint, KeyRecord>>,
    fault: Mutex<Fault>,
    late_writes: Mutex<Vec<(Revision, HighWaterMarks)>>,
    /// What other sidecars do between the next write and its response.
    before_answer: Mutex<Option<Action>>,
}

impl Etcd {
    /// Stores `marks` if `revision` is current. Returns whether they were stored.
    fn apply(&self, revision: Revision, marks: &HighWaterMarks) -> bool {
        let mut stored = lock(&self.marks);
        let (_, stored_revision) = *stored;
        let is_current = stored_revision == revision;
        if is_current {
            *stored = (Some(marks.clone()), revision + 1);
        }
        is_current
    }

    fn deliver_late_write(&self) {
        if let Some((revision, marks)) = lock(&self.late_writes).pop() {
            self.apply(revision, &marks);
        }
    }
}

impl Journal for Etcd {
    fn is_shared(&self) -> bool {
        true
    }

    fn read_marks(&self) -> Result<(Option<HighWaterMarks>, Revision), StoreError> {
        Ok(lock(&self.marks).clone())
    }

    fn compare_and_swap(
        &self,
        revision: Revision,
        marks: &HighWaterMarks,
    ) -> Result<bool, StoreError> {
        let fault = std::mem::take(&mut *lock(&self.fault));
        let is_applied = match fault {
            Fault::LostRequest => false,
            Fault::Late => {
                lock(&self.late_writes).push((revision, marks.clone()));
                false
            }
            _ => self.apply(revision, marks),
        };
        let others = lock(&self.before_answer).take();
        if let Some(others) = others {
            others();
        }
        match fault {
            Fault::None => Ok(is_applied),
            Fault::Repeated => Ok(false),
            _ => Err(StoreError::Unavailable("timed out".into())),
        }
    }

    fn last_seen_marks(&self) -> Option<HighWaterMarks> {
        lock(&self.marks).0.clone()
    }

    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError> {
        Ok(lock(&self.baselines)
            .iter()
            .rfind(|baseline| number.is_none_or(|wanted| wanted == baseline.number))
            .cloned())
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        Ok(keys.iter().map(|key| lock(&self.keys).get(key).copied()).collect())
    }

    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        baseline: Option<&KeyBaseline>,
    ) -> Result<bool, StoreError> {
        for (key, record) in keys {
            let overwritten = lock(&self.keys).insert(*key, *record);
            assert!(overwritten.is_none());
        }
        lock(&self.baselines).extend(baseline.cloned());
        Ok(true)
    }
}

fn open(ledgers: &Ledgers, key: u8) -> Arc<Ledger> {
    ledgers.open(&[&Key::new([key; 16], [2; 12])]).unwrap().remove(0)
}

/// Starts a sidecar with no reserved indexes. Returns its ledgers, and the ledger of key 1.
fn join(etcd: &Arc<Etcd>) -> (Ledgers, Arc<Ledger>) {
    let ledgers = Ledgers::without_reserve(etcd.clone()).unwrap();
    let ledger = open(&ledgers, 1);
    (ledgers, ledger)
}

fn take(ledger: &Ledger, ssrc: u32) -> Option<u64> {
    ledger.take(CounterKind::Srtcp, ssrc).ok().map(|position| position.0)
}

#[test]
fn no_index_is_taken_twice_and_each_new_leader_starts_above_all_earlier_indexes() {
    for seed in 0..20 {
        let etcd = Arc::<Etcd>::default();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sidecars = [(); 3].map(|()| join(&etcd));
        let mut taken = HashSet::new();
        // For each SSRC, the index after the highest that any sidecar has taken.
        let mut next_unused = [0; 2];
        // For each sidecar and SSRC, the lowest index that the sidecar may still take.
        let mut lowest_allowed = [[0; 2]; 3];
        for step in 0..150 {
            let at = random.usize(..3);
            let (ledgers, ledger) = &sidecars[at];
            let faults = [Fault::LostRequest, Fault::LostAnswer, Fault::Repeated, Fault::Late];
            *lock(&etcd.fault) = faults.get(random.usize(..10)).copied().unwrap_or_default();
            match random.u8(..13) {
                12 => etcd.deliver_late_write(),
                // If acquiring fails, the step falls through to the last arm and tries to send.
                0 | 1 if ledgers.acquire().is_ok() => lowest_allowed[at] = next_unused,
                2 => ledgers.abandon(),
                3 => drop(ledgers.close()),
                4 => sidecars[at] = join(&etcd),
                5 | 6 => drop(ledgers.top_up_job()(Duration::from_secs(step / 20))),
                7 => drop(ledgers.reserve_for_burst(std::iter::repeat_n(0, 500))),
                _ => {
                    let ssrc = random.usize(..2);
                    for index in std::iter::from_fn(|| take(ledger, ssrc as u32)).take(700) {
                        let is_new = taken.insert((ssrc, index));
                        assert!(is_new, "seed {seed}");
                        assert!(index >= lowest_allowed[at][ssrc], "seed {seed}");
                        lowest_allowed[at][ssrc] = index + 1;
                        next_unused[ssrc] = next_unused[ssrc].max(index + 1);
                    }
                }
            }
        }
        assert!(taken.len() > 1000, "seed {seed}");
    }
}

#[test]
fn a_lost_response_to_releasing_indexes_does_not_lower_the_next_sidecars_marks() {
    for fault in [Fault::Repeated, Fault::LostAnswer] {
        let etcd = Arc::<Etcd>::default();
        let [(first, _), (second, second_ledger), (third, third_ledger)] =
            [(); 3].map(|()| join(&etcd));
        first.acquire().unwrap();
        // The second sidecar's range ends exactly where the first one's did.
        let sender = second_ledger.clone();
        *lock(&etcd.before_answer) = Some(Box::new(move || {
            second.acquire().unwrap();
            assert_eq!(take(&sender, 0), Some(0));
        }));
        *lock(&etcd.fault) = fault;
        drop(first.close());

        third.acquire().unwrap();
        let last_of_second = std::iter::from_fn(|| take(&second_ledger, 0)).last().unwrap();
        assert!(take(&third_ledger, 0).unwrap() > last_of_second);
    }
}

#[test]
fn a_clean_step_down_forfeits_nothing_and_a_busy_counter_does_not_advance_an_idle_one() {
    let etcd = Arc::<Etcd>::default();
    let [(first, first_ledger), (second, second_ledger)] = [(); 2].map(|()| join(&etcd));
    first.acquire().unwrap();
    assert_eq!((take(&first_ledger, 0), take(&second_ledger, 0)), (Some(0), None));
    first.close().unwrap();
    second.acquire().unwrap();
    assert_eq!((take(&first_ledger, 0), take(&second_ledger, 0)), (None, Some(1)));

    first.acquire().unwrap();
    let idle_mark = || etcd.last_seen_marks().unwrap().positions[CounterKind::Srtcp.counter_of(1)];
    let before = idle_mark();
    for (ledgers, ledger) in [(&first, &first_ledger), (&second, &second_ledger)].repeat(2) {
        while take(ledger, 0).is_some() {}
        ledgers.top_up_job()(Duration::ZERO).unwrap().unwrap();
    }
    assert!(take(&first_ledger, 0).is_some());
    assert_eq!(idle_mark(), before);
}

#[test]
fn a_key_uses_no_index_below_its_baseline() {
    let etcd = Arc::<Etcd>::default();
    let [(behind, _), (ahead, _)] = [(); 2].map(|()| join(&etcd));
    behind.acquire().unwrap();
    let far = CounterKind::Srtcp.index_space() / 2;
    Arc::make_mut(&mut lock(&etcd.marks).0.as_mut().unwrap().positions).fill(far);
    open(&ahead, 2);
    assert_eq!(take(&open(&behind, 2), 0), Some(far));
    // Half of key 1's index space counts as used, although neither sidecar sent under that key.
    let old = open(&ahead, 1);
    old.record_sender(CounterKind::Srtcp);
    assert!(ahead.key_usage()(&old) >= 0.5);
}
