use super::*;

const UNICAST: Traffic = Traffic { bearer: None, is_control: false };
const SPEECH: Traffic = Traffic { bearer: Some(7), is_control: false };
const CONTROL: Traffic = Traffic { bearer: Some(7), is_control: true };

/// A driver whose hardware queue holds `capacity` frames. Each frame contains its own number.
#[derive(Default)]
struct Driver {
    is_zero_copy: bool,
    capacity: usize,
    /// Whether the driver drops a frame when it is full, as a veth does. Otherwise the frame stays in the ring.
    drops_when_full: bool,
    /// The frame numbers in the transmit ring. `None` is an invalidated frame.
    ring: VecDeque<Option<u32>>,
    in_hardware: Vec<Option<u32>>,
    delivered: Vec<u32>,
}

impl Driver {
    fn transmit(&mut self) {
        self.delivered.extend(self.in_hardware.drain(..).flatten());
    }
}

impl TransmitRing for Driver {
    fn is_zero_copy(&self) -> bool {
        self.is_zero_copy
    }

    fn in_flight(&mut self) -> usize {
        self.ring.len() + self.in_hardware.len()
    }

    fn unsent(&self) -> usize {
        self.ring.len()
    }

    fn push(&mut self, frame: &[u8]) -> bool {
        self.ring.push_back(Some(u32::from_ne_bytes(frame.try_into().unwrap())));
        true
    }

    fn send(&mut self) -> usize {
        let taken = self.ring.len().min(self.capacity.saturating_sub(self.in_hardware.len()));
        self.in_hardware.extend(self.ring.drain(..taken));
        if self.drops_when_full { self.ring.drain(..).count() } else { 0 }
    }

    fn invalidate_unsent(&mut self) {
        for frame in &mut self.ring {
            *frame = None;
        }
    }
}

fn with_frames(traffic: impl IntoIterator<Item = Traffic>) -> Pacer {
    let mut pacer = Pacer::default();
    for (number, traffic) in (0u32..).zip(traffic) {
        pacer.push(0, traffic, &number.to_ne_bytes(), &[]);
    }
    pacer
}

fn send_all(pacer: &mut Pacer, driver: &mut Driver) {
    for _ in 0..1000 {
        pacer.send(0, driver);
        driver.transmit();
    }
    assert!(!pacer.has_frames());
}

#[test]
fn a_burst_of_4000_frames_arrives_whole_and_in_order_with_every_kind_of_driver() {
    for (is_zero_copy, capacity, drops_when_full) in
        [(false, 256, true), (false, 50, false), (true, 512, false), (true, 4096, false)]
    {
        let mut driver = Driver { is_zero_copy, capacity, drops_when_full, ..Driver::default() };
        let mut pacer = with_frames([UNICAST; 4000]);
        pacer.send(0, &mut driver);
        assert!(pacer.is_congested());
        send_all(&mut pacer, &mut driver);
        assert!(driver.delivered.iter().copied().eq(0..4000));
        assert_eq!(pacer.losses, []);
    }
}

#[test]
fn a_run_is_sent_again_if_the_driver_drops_all_of_its_frames() {
    let mut driver = Driver { capacity: 0, drops_when_full: true, ..Driver::default() };
    let mut pacer = with_frames([CONTROL, SPEECH, SPEECH]);
    for _ in 1..MAX_ATTEMPTS {
        pacer.send(0, &mut driver);
    }
    driver.capacity = 256;
    send_all(&mut pacer, &mut driver);
    assert_eq!((driver.delivered, pacer.losses), (vec![0, 1, 2], vec![]));
}

#[test]
fn dropped_frames_count_for_their_bearer_or_as_unicast_and_the_pacer_still_accepts_frames() {
    let mut driver = Driver { capacity: 10, drops_when_full: true, ..Driver::default() };
    let mut pacer = with_frames([[SPEECH; 12], [UNICAST; 12]].concat());
    send_all(&mut pacer, &mut driver);
    assert_eq!(driver.delivered.len(), 20);
    assert_eq!(pacer.losses, [Feedback::Lost(7, Loss::QueueFull, 2), Feedback::UnicastLost(2)]);
    assert!(pacer.can_take(MAX_WAITING));
}

#[test]
fn after_a_stall_no_old_frame_is_sent_and_sending_resumes_when_the_driver_recovers() {
    for is_zero_copy in [false, true] {
        let mut driver = Driver { is_zero_copy, capacity: 0, ..Driver::default() };
        let mut pacer = with_frames([SPEECH, SPEECH, UNICAST]);
        pacer.send(0, &mut driver);
        pacer.send(STALLED_AFTER - 1, &mut driver);
        assert!(pacer.can_take(1));
        assert!(pacer.losses.is_empty());
        pacer.send(STALLED_AFTER, &mut driver);
        pacer.check_for_recovery(&mut driver);
        assert!(!pacer.can_take(1));
        assert!(!pacer.is_congested());
        assert_eq!(
            pacer.losses,
            [Feedback::Lost(7, Loss::SendFailed, 2), Feedback::UnicastLost(1)]
        );
        driver.capacity = 256;
        pacer.check_for_recovery(&mut driver);
        assert!(pacer.can_take(1));
        pacer.push(STALLED_AFTER, SPEECH, &9u32.to_ne_bytes(), &[]);
        send_all(&mut pacer, &mut driver);
        assert_eq!(driver.delivered, [9]);
    }
}
