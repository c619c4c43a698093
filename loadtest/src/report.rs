//! The results as Markdown tables, which also suit a terminal, and as JSON.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};

use crate::figures::{Goal, Spread, rounded};
use crate::options::Options;
use crate::outcome::{Line, Outcome};
use crate::programs::{Program, Programs};
use crate::server::PEER_FLAGS;
use crate::workload::Row;
use crate::{chart, curve};

const LEGEND: &str = "Figures are medians; ± is half the range of the rounds, and a figure without it was \
    measured once. The ratio is how many times better zshard is than the best peer, so above 1 \
    is a win. Bytes a member leave out the empty server's memory.";

pub struct Report {
    pub outcomes: Vec<Outcome>,
    machine: String,
    versions: Vec<(String, String)>,
    rounds: usize,
    scale: f64,
    /// The numbers of shards, if this is a sweep.
    sweep: Option<Vec<usize>>,
}

impl Report {
    pub fn new(options: &Options, programs: &Programs) -> Self {
        let all = std::iter::once(&programs.subject).chain(&programs.peers);
        Self {
            outcomes: Vec::new(),
            machine: machine(options),
            versions: all
                .map(|program| (program.name.clone(), program.version.clone()))
                .collect(),
            rounds: options.rounds,
            scale: options.scale.0,
            sweep: options.sweep.as_ref().map(|sweep| sweep.shards.clone()),
        }
    }

    /// Takes a sweep's results so far, of which `latest` gave the last.
    pub fn update(&mut self, outcomes: Vec<Outcome>, latest: &Program) {
        self.outcomes = outcomes;
        if latest.shards.is_some() {
            self.versions[0].1.clone_from(&latest.version);
        }
    }

    pub fn summary(&self) -> String {
        if self.sweep.is_some() {
            return curve::print(&self.outcomes);
        }
        let lines: Vec<_> = self
            .outcomes
            .iter()
            .flat_map(|outcome| outcome.headlines().map(|line| (outcome.row, line)))
            .collect();
        figures_table(&lines)
    }

    fn charts(&self) -> Vec<(String, String)> {
        let (outcomes, conditions) = (self.outcomes.iter(), self.conditions());
        if let Some(shards) = &self.sweep {
            let curve = curve::draw(&self.outcomes, shards, &conditions);
            return vec![("chart.svg".into(), curve)];
        }
        let mut charts = vec![(
            "chart.svg".into(),
            chart::draw(outcomes.clone(), &conditions),
        )];
        charts.extend(
            chart::draw_plainly(outcomes.clone(), &conditions)
                .map(|chart| ("front-page.svg".into(), chart)),
        );
        let groups: BTreeSet<_> = outcomes.clone().map(|outcome| outcome.row.group).collect();
        charts.extend(groups.into_iter().map(|group| {
            let own = outcomes
                .clone()
                .filter(|outcome| outcome.row.group == group);
            (format!("{group}.svg"), chart::draw(own, &conditions))
        }));
        charts
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        let mut files = self.charts();
        files.push(("results.md".into(), self.markdown()));
        files.push(("results.json".into(), format!("{:#}\n", self.json())));
        files.into_iter().try_for_each(|(name, text)| {
            let path = directory.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
        })
    }

    fn conditions(&self) -> String {
        format!(
            "{}. Rounds: {}. Scale: {}.",
            self.machine, self.rounds, self.scale
        )
    }

    fn markdown(&self) -> String {
        let versions: Vec<_> = self
            .versions
            .iter()
            .map(|(name, version)| format!("{name} ({version})"))
            .collect();
        format!(
            "## Summary\n\n{} Servers: {}. Redis and Valkey run with `{PEER_FLAGS}`.\n\n{LEGEND}\n\n{}\n\
             ## Workloads\n\nSizes are those at scale 1. `{{r}}` is a random number, `{{k}}` one that a \
             script's commands share, and `{{n}}` and `{{time}}` rise; `src/template.rs` has the other fields.\n\n{}\n## All figures\n\n{}",
            self.conditions(),
            versions.join(", "),
            self.summary(),
            workloads(self.outcomes.iter().map(|outcome| outcome.row)),
            details(&self.outcomes),
        )
    }

    fn json(&self) -> Value {
        let rows = self.outcomes.iter().map(|Outcome { row, lines }| {
            let figures = lines
                .iter()
                .map(|line| (line.metric.names().0.into(), line_json(line)));
            json!({
                "name": row.name,
                "group": row.group,
                "data": row.setup.about,
                "workload": row.probe.describe(),
                "driver": row.probe.driver(),
                "figures": figures.collect::<Map<_, _>>(),
            })
        });
        json!({
            "machine": self.machine,
            "versions": self.versions.iter().cloned().collect::<Value>(),
            "peer_flags": PEER_FLAGS,
            "rounds": self.rounds,
            "scale": self.scale,
            "rows": rows.collect::<Value>(),
        })
    }
}

fn line_json(line: &Line) -> Value {
    let servers = line.servers.iter().map(
        |(
            name,
            Spread {
                median,
                min,
                max,
                rounds,
            },
        )| {
            (
                name.clone(),
                json!({ "median": median, "min": min, "max": max, "rounds": rounds }),
            )
        },
    );
    json!({
        "servers": servers.collect::<Map<_, _>>(),
        "ratio": line.ratio,
        "ratio_to_other_build": line.build_ratio,
        "target": target_text(line),
        "met": line.met(),
    })
}

pub fn details(outcomes: &[Outcome]) -> String {
    let lines: Vec<_> = outcomes
        .iter()
        .flat_map(|outcome| outcome.lines.iter().map(|line| (outcome.row, line)))
        .collect();
    figures_table(&lines)
}

pub fn workloads<'a>(rows: impl Iterator<Item = &'a Row>) -> String {
    let header = ["row", "group", "driver", "data", "workload"];
    let body = rows.map(|row| {
        let cells = [
            row.name,
            row.group,
            row.probe.driver(),
            row.setup.about,
            &row.probe.describe(),
        ];
        cells.map(String::from).to_vec()
    });
    table(&header, &body.collect::<Vec<_>>())
}

fn figures_table(lines: &[(&Row, &Line)]) -> String {
    let mut servers: Vec<&str> = Vec::new();
    for (name, _) in lines.iter().flat_map(|(_, line)| &line.servers) {
        if !servers.contains(&name.as_str()) {
            servers.push(name);
        }
    }
    let mut header = [&["row", "figure"], &servers[..], &["ratio", "target"]].concat();
    let has_builds = lines.iter().any(|(_, line)| line.build_ratio.is_some());
    header.extend(has_builds.then_some("to other build"));
    let body = lines.iter().map(|(row, line)| {
        let mut cells = vec![row.name.into(), line.metric.names().1.into()];
        cells.extend(
            servers
                .iter()
                .map(|name| line.of(name).map(spread_text).unwrap_or_default()),
        );
        cells.push(ratio_text(line.ratio));
        cells.push(match (target_text(line), line.met()) {
            (Some(target), Some(true)) => format!("{target}: met"),
            (Some(target), Some(false)) => format!("{target}: **missed**"),
            _ => String::new(),
        });
        cells.extend(has_builds.then(|| ratio_text(line.build_ratio)));
        cells
    });
    table(&header, &body.collect::<Vec<_>>())
}

fn ratio_text(ratio: Option<f64>) -> String {
    ratio
        .map(|ratio| format!("{}×", rounded(ratio)))
        .unwrap_or_default()
}

fn spread_text(spread: &Spread) -> String {
    let median = rounded(spread.median);
    if spread.rounds.len() == 1 || spread.median == 0.0 {
        return median;
    }
    format!(
        "{median} ±{:.0}%",
        50.0 * (spread.max - spread.min) / spread.median
    )
}

fn target_text(line: &Line) -> Option<String> {
    match line.target? {
        Goal::Times(_, times) => Some(format!("{times}×")),
        Goal::AtMost(_, limit) => Some(format!("≤ {limit}")),
        Goal::AtLeast(_, limit) => Some(format!("≥ {limit}")),
        Goal::Show(_) => None,
    }
}

pub fn table(header: &[&str], body: &[Vec<String>]) -> String {
    let header: Vec<_> = header.iter().copied().map(String::from).collect();
    let mut widths: Vec<_> = header.iter().map(|cell| cell.chars().count()).collect();
    for cells in body {
        for (width, cell) in widths.iter_mut().zip(cells) {
            *width = cell.chars().count().max(*width);
        }
    }
    let line = |cells: &[String]| {
        let padded: Vec<_> = cells
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("{cell:width$}"))
            .collect();
        format!("| {} |\n", padded.join(" | "))
    };
    let rule: Vec<_> = widths.iter().map(|width| "-".repeat(*width)).collect();
    [&header[..], &rule]
        .into_iter()
        .chain(body.iter().map(Vec::as_slice))
        .map(line)
        .collect()
}

fn machine(options: &Options) -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo
        .lines()
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let users = match options.host() {
        Some(host) => format!("for the client, and the server at {}", host.address.socket),
        None => "shared by client and server".into(),
    };
    let threads = options
        .sweep
        .as_ref()
        .map(|sweep| format!(". Client threads: {}", sweep.threads));
    format!(
        "{}, {cores} cores {users}{}",
        model.unwrap_or(std::env::consts::ARCH),
        threads.unwrap_or_default()
    )
}
