//! One answer to a scrape, in Prometheus's text format.

use std::fmt::Write;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::telemetry::{BUCKET_BOUNDS_NS, Totals};

const NS_PER_SECOND: f64 = 1e9;
const METADATA: Metadata<'static> = Metadata::new("zshard", Level::INFO, None);

/// A series' label, if it has one. Labels come from the program, and never from a client.
pub type Labelled<T> = (Option<(&'static str, String)>, T);

pub fn single<T>(value: T) -> [Labelled<T>; 1] {
    [(None, value)]
}

/// The exporter renders gauges and whole-number counters. It has no way to take a fractional
/// counter or counts that are in buckets already, so those are written out here.
pub struct Scrape {
    recorder: PrometheusRecorder,
    text: String,
}

impl Scrape {
    pub fn new() -> Self {
        Self {
            recorder: PrometheusBuilder::new().build_recorder(),
            text: String::new(),
        }
    }

    pub fn render(self) -> String {
        self.recorder.handle().render() + &self.text
    }

    fn key(name: &str, label: Option<(&'static str, String)>) -> Key {
        Key::from_parts(
            format!("zshard_{name}"),
            label
                .map(|(label, value)| Label::new(label, value))
                .into_iter()
                .collect::<Vec<_>>(),
        )
    }

    pub fn counters(
        &self,
        name: &str,
        help: &'static str,
        series: impl IntoIterator<Item = Labelled<u64>>,
    ) {
        self.recorder
            .describe_counter(format!("zshard_{name}").into(), None, help.into());
        for (label, value) in series {
            self.recorder
                .register_counter(&Self::key(name, label), &METADATA)
                .absolute(value);
        }
    }

    pub fn gauges(
        &self,
        name: &str,
        help: &'static str,
        series: impl IntoIterator<Item = Labelled<u64>>,
    ) {
        self.recorder
            .describe_gauge(format!("zshard_{name}").into(), None, help.into());
        for (label, value) in series {
            self.recorder
                .register_gauge(&Self::key(name, label), &METADATA)
                .set(value as f64);
        }
    }

    pub fn counter(&self, name: &str, help: &'static str, value: u64) {
        self.counters(name, help, single(value));
    }

    pub fn gauge(&self, name: &str, help: &'static str, value: impl Into<u64>) {
        self.gauges(name, help, single(value.into()));
    }

    fn family(&mut self, name: &str, help: &str, kind: &str) {
        let _ = write!(
            self.text,
            "# HELP zshard_{name} {help}\n# TYPE zshard_{name} {kind}\n"
        );
    }

    fn sample(&mut self, name: &str, suffix: &str, labels: &[Option<(&str, String)>], value: f64) {
        let labels: Vec<_> = labels
            .iter()
            .flatten()
            .map(|(label, value)| format!("{label}=\"{value}\""))
            .collect();
        let labels = if labels.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", labels.join(","))
        };
        let _ = writeln!(self.text, "zshard_{name}{suffix}{labels} {value}");
    }

    pub fn seconds(
        &mut self,
        name: &str,
        help: &str,
        series_ns: impl IntoIterator<Item = Labelled<u64>>,
    ) {
        self.family(name, help, "counter");
        series_ns
            .into_iter()
            .for_each(|(label, ns)| self.sample(name, "", &[label], ns as f64 / NS_PER_SECOND));
    }

    pub fn histograms(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = Labelled<Totals>>,
    ) {
        self.family(name, help, "histogram");
        let bounds = BUCKET_BOUNDS_NS
            .iter()
            .map(|&ns| (ns as f64 / NS_PER_SECOND).to_string());
        let bounds: Vec<String> = bounds.chain(["+Inf".into()]).collect();
        for (label, totals) in series {
            let mut count = 0;
            for (bound, in_bucket) in bounds.iter().zip(totals.buckets) {
                count += in_bucket;
                self.sample(
                    name,
                    "_bucket",
                    &[label.clone(), Some(("le", bound.clone()))],
                    count as f64,
                );
            }
            self.sample(
                name,
                "_sum",
                std::slice::from_ref(&label),
                totals.sum_ns as f64 / NS_PER_SECOND,
            );
            self.sample(name, "_count", &[label], count as f64);
        }
    }
}
