//! Waiting for a condition, or for the clock.

use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// How long anything may take before a test calls it a hang. It is not a speed threshold.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        let waited = start.elapsed();
        assert!(waited < PATIENCE, "gave up waiting until {what}");
        thread::sleep(waited.min(Duration::from_millis(2)));
    }
}

pub fn now_ms() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    elapsed.as_millis() as i64
}

/// Lets a deadline pass without touching the server.
pub fn wait_past(deadline_ms: i64) {
    wait_until("the deadline has passed", || now_ms() > deadline_ms);
}
