//! Runs the real redis-benchmark and reads its report.

use std::io::{Read, Seek};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::client::Address;
use crate::figures::{Metric, Sample};
use crate::process::{Process, wait_until};
use crate::workload::Traffic;

/// Returns the number of requests, with their rate and latency.
pub fn drive(address: Address, traffic: Traffic) -> Result<(u64, Sample)> {
    let script = traffic.scripts.concat().replace("{r}", "__rand_int__");
    ensure!(
        traffic.scripts.len() == 1 && traffic.limit.is_none() && !script.contains(['{', ';']),
        "redis-benchmark cannot express {script}"
    );
    let mut output = tempfile::tempfile()?;
    // No --threads: with it a run ends only at a 250 ms timer, which quantises the rate.
    let mut benchmark = Process::spawn(
        Command::new("redis-benchmark")
            .args([
                "-h",
                &address.socket.ip().to_string(),
                "-p",
                &address.socket.port().to_string(),
                "--precision",
                "3",
            ])
            .args(["-c", &traffic.connections.to_string()])
            .args(["-P", &traffic.pipeline.to_string()])
            .args(["-n", &traffic.requests.to_string()])
            .args(["-r", &traffic.range.to_string()])
            .args(script.split_whitespace()),
        &output,
    )?;
    wait_until("redis-benchmark to finish", || {
        Ok(benchmark.exit_status()?.is_some())
    })?;

    let mut report = String::new();
    output.rewind()?;
    output.read_to_string(&mut report)?;
    // It exits with a failure at the first error reply.
    let succeeded = benchmark
        .exit_status()?
        .is_some_and(|status| status.success());
    ensure!(succeeded, "redis-benchmark failed: {}", report.trim());
    let sample = parse(&report).with_context(|| format!("cannot read this report: {report}"))?;
    Ok((traffic.requests, sample))
}

fn parse(report: &str) -> Option<Sample> {
    let after = |heading| Some(report.split_once(heading)?.1);
    let number = |text: &str, word| text.split_whitespace().nth(word)?.parse::<f64>().ok();

    // The line below the heading names the columns: avg, min, p50, p95, p99, max.
    let summary = after("latency summary (msec):")?.lines().nth(2)?;
    // p99.9 is only in the distribution, whose nearest step is 99.902%.
    let p999 = after("Latency by percentile distribution:")?
        .lines()
        .find_map(|line| {
            let (percent, rest) = line.split_once("% <=")?;
            number(rest, 0).filter(|_| number(percent, 0) >= Some(99.9))
        })?;
    let mut sample = Sample::from([
        (Metric::P50, number(summary, 2)?),
        (Metric::P99, number(summary, 4)?),
        (Metric::P999, p999),
    ]);
    // A run of under a millisecond has no finite rate.
    let rate = number(after("throughput summary:")?, 0)?;
    sample.extend(rate.is_finite().then_some((Metric::Rate, rate)));
    Some(sample)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rate_and_percentiles_come_from_the_report() {
        let report = "Latency by percentile distribution:
99.805% <= 4.103 milliseconds (cumulative count 9981)
99.902% <= 5.207 milliseconds (cumulative count 9991)
100.000% <= 9.007 milliseconds (cumulative count 10000)
Summary:
  throughput summary: 81300.81 requests per second
  latency summary (msec):
          avg       min       p50       p95       p99       max
        1.100     0.200     1.007     2.007     3.007     9.007";
        let values: Vec<_> = parse(report).unwrap().into_values().collect();
        assert_eq!(values, [81300.81, 1.007, 3.007, 5.207]);
        assert!(parse("Error from server: ERR").is_none());
    }
}
