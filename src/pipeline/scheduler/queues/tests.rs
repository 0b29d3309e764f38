use super::*;

const FRAME: Nanos = 20 * MILLISECOND;

/// Describes a speech job of the call with serial number `serial`.
fn speech(serial: u32, made_at: Nanos) -> JobInfo {
    let priority = PreemptionPriority::default();
    let interval = 4 * MILLISECOND;
    JobInfo {
        serial,
        preemption_priority: priority,
        is_control: false,
        made_at,
        interval,
        octets: 0,
    }
}

/// Describes a speech job with the given pre-emption priority, created at time zero.
fn with_priority(serial: u32, urgency: Urgency, priority: u8) -> JobInfo {
    JobInfo { preemption_priority: PreemptionPriority { urgency, priority }, ..speech(serial, 0) }
}

#[test]
fn emergencies_go_first_then_control_messages_with_the_speech_ahead_of_them_then_by_priority() {
    let mut queues = Queues::default();
    for (job_info, job) in [
        (with_priority(1, Urgency::Normal, 0), "low"),
        (with_priority(2, Urgency::Normal, 9), "high"),
        (with_priority(3, Urgency::ImminentPeril, 0), "peril"),
        (with_priority(4, Urgency::Normal, 0), "speech ahead of control"),
        (JobInfo { is_control: true, ..speech(4, 0) }, "control"),
        (with_priority(4, Urgency::Normal, 0), "speech behind control"),
        (with_priority(5, Urgency::Emergency, 0), "emergency"),
    ] {
        queues.push(job_info, job, &mut |job| panic!("{job} was shed"));
    }
    let order: Vec<_> = std::iter::from_fn(|| queues.pop()).collect();
    let expected = [
        "emergency",
        "speech ahead of control",
        "control",
        "peril",
        "high",
        "low",
        "speech behind control",
    ];
    assert_eq!(order, expected);
}

#[test]
fn a_top_priority_flood_stays_within_the_memory_limit_and_only_its_own_jobs_are_shed() {
    let mut queues = Queues::default();
    let mut shed = Vec::new();
    // Each job is just the serial number of its call. Call 1 is ordinary, and call 2 floods.
    queues.push(speech(1, 0), 1, &mut |job| shed.push(job));
    for _ in 0..2000 {
        let flood = JobInfo { octets: 60_000, ..with_priority(2, Urgency::Emergency, 255) };
        queues.push(flood, 2, &mut |job| shed.push(job));
        assert!(queues.order.octets <= MAX_OCTETS as isize);
    }
    assert!(shed.len() > 1400, "only {} jobs were shed", shed.len());
    assert!(!shed.contains(&1), "the ordinary call's job was shed");
}

#[test]
fn the_jobs_of_each_call_are_served_or_shed_exactly_once_and_oldest_first_and_no_memory_leaks() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        // The seed also sets the speed of the worker and the size of the jobs, to vary the load.
        let max_served_per_round = seed;
        let max_job_octets = seed as usize * 10_000;
        // A job is its call's index, and its number among that call's jobs.
        let mut queues = Queues::<(usize, u32)>::default();
        let mut pushed = [0; 20];
        // How many jobs of each call have been either served or shed.
        let mut served_or_shed = [0; 20];
        let mut count_and_check_fifo = |(call, number): (usize, u32)| {
            assert_eq!(number, served_or_shed[call], "seed {seed}");
            served_or_shed[call] += 1;
        };
        let mut now = 0;
        for _ in 0..300 {
            now += random.u64(..FRAME);
            for _ in 0..random.usize(..30) {
                let call = random.usize(..20);
                let urgency =
                    if random.u8(..50) == 0 { Urgency::Emergency } else { Urgency::Normal };
                let job_info = JobInfo {
                    made_at: now,
                    is_control: random.u8(..20) == 0,
                    octets: random.usize(..max_job_octets + 1),
                    ..with_priority(call as u32, urgency, call as u8 % 3)
                };
                queues.push(job_info, (call, pushed[call]), &mut count_and_check_fifo);
                pushed[call] += 1;
            }
            for _ in 0..random.u64(..max_served_per_round + 1) {
                if let Some(job) = queues.pop() {
                    count_and_check_fifo(job);
                }
            }
            queues.sweep(now, &mut count_and_check_fifo);
        }
        // Shed whatever is still waiting, and then let the empty queues be removed.
        queues.sweep(now + SECOND, &mut count_and_check_fifo);
        queues.sweep(now + 3 * SECOND, &mut count_and_check_fifo);
        assert_eq!(served_or_shed, pushed, "seed {seed}");
        assert!(queues.is_empty(), "seed {seed}: jobs are still waiting");
        assert!(queues.queues.is_empty(), "seed {seed}: an empty queue was not removed");
        assert!(!queues.order.is_behind, "seed {seed}: the worker still counts as behind");
        assert_eq!(queues.order.octets, 0);
    }
}
