//! Takes the servers through the rows: start, load once, then measure in alternating rounds.

use std::io::{IsTerminal, stderr};
use std::thread;

use anyhow::{Context, Result, anyhow};

use crate::options::{Options, Scale};
use crate::outcome::{Outcome, Rounds};
use crate::programs::{Program, Programs, SUBJECT};
use crate::server::Server;
use crate::workload::{Lineup, Probe, Row, Setup};
use crate::{probes, traffic};

pub fn run(
    rows: &[&'static Row],
    programs: &Programs,
    options: &Options,
    mut finished: impl FnMut(Outcome) -> Result<()>,
) -> Result<()> {
    let mut number = 0;
    for stage in rows.chunk_by(|a, b| a.setup == b.setup) {
        let first = stage[0];
        progress(&format!("loading data: {}", first.setup.about));
        let mut servers = lineup(&first.setup, programs)
            .iter()
            .map(|program| Server::start(program, &first.setup, &options.out))
            .collect::<Result<Vec<_>>>()?;
        load_all(&mut servers, first, options.scale)?;
        for row in stage {
            number += 1;
            let label = format!("[{number}/{}] {}", rows.len(), row.name);
            let results = run_row(row, &label, &mut servers, options)?;
            finished(Outcome::new(row, &results, !options.smoke))?;
        }
    }
    Ok(())
}

/// The subject comes first.
fn lineup(setup: &Setup, programs: &Programs) -> Vec<Program> {
    let mut lineup = vec![programs.subject.clone()];
    match setup.lineup {
        Lineup::Peers => lineup.extend_from_slice(&programs.peers),
        Lineup::Resharded(shards) => lineup.push(programs.subject.on_shards(shards)),
        Lineup::Twin { .. } | Lineup::Clustered => lineup.push(Program {
            name: "control".into(),
            ..programs.subject.clone()
        }),
        Lineup::PeersWithFieldDeadlines => lineup.extend(
            programs
                .peers
                .iter()
                .filter(|peer| peer.has_field_deadlines)
                .cloned(),
        ),
        Lineup::Zshards => {
            lineup.extend(programs.peers.iter().filter(|peer| peer.is_zshard).cloned());
        }
    }
    lineup
}

/// Loading is not measured, so the servers do it side by side.
fn load_all(servers: &mut [Server], first: &Row, scale: Scale) -> Result<()> {
    thread::scope(|scope| {
        let loaders: Vec<_> = servers
            .iter_mut()
            .map(|server| {
                scope.spawn(move || load(server, first, scale).with_context(|| server.describe()))
            })
            .collect();
        loaders
            .into_iter()
            .try_for_each(|loader| loader.join().map_err(|_| anyhow!("a loader panicked"))?)
    })
}

pub fn load(server: &mut Server, first: &Row, scale: Scale) -> Result<()> {
    if let Lineup::Twin { both, subject } = first.setup.lineup {
        traffic::fill(server.address, both.scaled(scale))?;
        if server.program.name == SUBJECT {
            traffic::fill(server.address, subject.scaled(scale))?;
        }
    }
    server.empty_bytes = server.resident_bytes()?;
    if !matches!(first.probe, Probe::Growth) {
        for fill in first.setup.data {
            traffic::fill(server.address, fill.scaled(scale))?;
        }
    }
    server.settle()
}

pub fn run_row(
    row: &'static Row,
    label: &str,
    servers: &mut [Server],
    options: &Options,
) -> Result<Vec<Rounds>> {
    let rounds = if row.probe.repeats() {
        options.rounds
    } else {
        1
    };
    let peak = match row.probe {
        Probe::Paced(load, _) => {
            progress(&format!("{label}: finding the peak rate"));
            Some(probes::peak_rate(
                servers,
                load.scaled(options.scale),
                rounds,
            )?)
        }
        _ => None,
    };
    let mut results: Vec<_> = servers
        .iter()
        .map(|server| Rounds {
            server: server.program.name.clone(),
            is_other_build: server.program.is_other_build,
            samples: Vec::new(),
        })
        .collect();
    for round in 0..rounds {
        for turn in 0..servers.len() {
            // Each round starts with another server, so that none always goes first.
            let index = (round + turn) % servers.len();
            let server = &mut servers[index];
            progress(&format!(
                "{label}, round {}/{rounds}: {}",
                round + 1,
                server.program.name
            ));
            let sample = probes::measure(row, server, options.scale, round as u64, peak)
                .with_context(|| format!("{} failed {}", row.name, server.describe()))?;
            results[index].samples.push(sample);
        }
    }
    progress("");
    Ok(results)
}

/// One line that is overwritten on a terminal, and plain lines in a log.
pub fn progress(text: &str) {
    if stderr().is_terminal() {
        eprint!("\r\x1b[K{text}");
    } else if !text.is_empty() {
        eprintln!("{text}");
    }
}
