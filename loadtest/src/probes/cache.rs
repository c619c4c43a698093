//! A cache in front of a skewed trace: each key that is missed is then set.

use anyhow::Result;

use crate::client::Client;
use crate::figures::{Metric, Sample};
use crate::server::Server;

const KEYS: f64 = 5e6;
const PIPELINE: usize = 64;

fn push_command(out: &mut Vec<u8>, args: &[&str]) {
    out.extend(format!("*{}\r\n", args.len()).bytes());
    for arg in args {
        out.extend(format!("${}\r\n{arg}\r\n", arg.len()).bytes());
    }
}

/// The first half of the requests fills the cache, and only the second counts.
pub fn hit_rate(server: &Server, policy: &str, requests: u64) -> Result<Sample> {
    let (mut client, mut rng) = (
        Client::connect(server.address)?,
        fastrand::Rng::with_seed(1),
    );
    client.call_verbatim(&["FLUSHALL"])?;
    client.call_verbatim(&[
        "CONFIG",
        "SET",
        "maxmemory",
        "32mb",
        "maxmemory-policy",
        policy,
    ])?;
    let (trips, value) = (requests.div_ceil(2 * PIPELINE as u64), "v".repeat(200));
    let (mut request, mut hits) = (Vec::new(), 0);
    for trip in 0..2 * trips {
        // Zipf's law: the nth key gets about 1/n of the first one's requests.
        let keys = [(); PIPELINE].map(|()| format!("page:{}", KEYS.powf(rng.f64()) as u64));
        request.clear();
        (keys.iter()).for_each(|key| push_command(&mut request, &["GET", key]));
        client.send(&request)?;
        request.clear();
        let (mut asked, mut misses) = (keys.iter(), 0);
        client.receive_with(PIPELINE, |found| {
            if let Some(key) = asked.next().filter(|_| found.is_empty()) {
                push_command(&mut request, &["SET", key, &value, "EX", "3600"]);
                misses += 1;
            }
        })?;
        client.send(&request)?;
        client.receive(misses)?;
        hits += if trip < trips { 0 } else { PIPELINE - misses };
    }
    let percent = 100.0 * hits as f64 / (trips as usize * PIPELINE) as f64;
    Ok(Sample::from([(Metric::HitRate, percent)]))
}
