//! The CPU time of the process, and which threads get it first.

use std::time::Duration;

/// What all threads have used.
pub fn time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    Duration::try_from(time).unwrap_or_default()
}

/// [`time`] in its two parts. Where the system does not tell them apart, all counts as user time.
pub fn user_and_system_seconds() -> (f64, f64) {
    let split = std::fs::read_to_string("/proc/self/stat")
        .ok()
        .and_then(|line| {
            // The fields after the program's name; the 12th and 13th are the times.
            let mut ticks = line
                .rsplit_once(") ")?
                .1
                .split(' ')
                .skip(11)
                .map(str::parse::<f64>);
            let mut seconds =
                || Some(ticks.next()?.ok()? / rustix::param::clock_ticks_per_second() as f64);
            seconds().zip(seconds())
        });
    split.unwrap_or((time().as_secs_f64(), 0.0))
}

/// Lets the threads that serve clients go before this one when cores are short.
pub fn lower_priority() {
    // Only on Linux does a priority belong to one thread. Without it, work is merely less polite.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}
