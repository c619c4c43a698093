//! Runs rows on each of several numbers of shards, one server at a time, here or on another host.

use anyhow::{Result, bail, ensure};

use crate::options::{Options, Sweep};
use crate::outcome::{Outcome, Rounds};
use crate::programs::{Program, Programs};
use crate::remote::Remote;
use crate::runner::{load, progress, run_row};
use crate::server::Server;
use crate::workload::{Lineup, Probe, Row, Traffic};

/// After each server, shows `measured` all that is known so far.
pub fn run(
    rows: &[&'static Row],
    programs: &Programs,
    options: &Options,
    sweep: &Sweep,
    mut measured: impl FnMut(Vec<Outcome>, &Program) -> Result<()>,
) -> Result<()> {
    let rows: Vec<_> = rows
        .iter()
        .map(|row| Ok(&*Box::leak(Box::new(adapted(row, sweep)?))))
        .collect::<Result<_>>()?;
    let zshards = sweep.shards.iter();
    let zshards = zshards.map(|shards| programs.subject.on_shards(*shards));

    let mut results: Vec<Vec<Rounds>> = rows.iter().map(|_| Vec::new()).collect();
    for mut program in zshards.chain(programs.peers.iter().cloned()) {
        let mut remote = match (&sweep.host, program.shards) {
            (Some(host), Some(shards)) => Some(Remote::open(host, shards, &options.out)?),
            _ => None,
        };
        let mut rounds = Vec::new();
        for stage in rows.chunk_by(|a, b| a.setup == b.setup) {
            let server = match &mut remote {
                Some(remote) => {
                    remote.wipe()?;
                    program.clone_from(&remote.server.program);
                    &mut remote.server
                }
                None => &mut Server::start(&program, &stage[0].setup, &options.out)?,
            };
            progress(&format!("loading data: {}", stage[0].setup.about));
            load(server, stage[0], options.scale)?;
            for row in stage {
                rounds.extend(run_row(
                    row,
                    row.name,
                    std::slice::from_mut(server),
                    options,
                )?);
            }
        }
        for (all, rounds) in results.iter_mut().zip(rounds) {
            all.push(rounds);
        }
        let outcomes = rows.iter().zip(&results);
        let outcomes = outcomes.map(|(row, rounds)| Outcome::new(row, rounds, false));
        measured(outcomes.collect(), &program)?;
    }
    Ok(())
}

/// The row with its traffic from the built-in client, which alone can use many threads.
fn adapted(row: &Row, sweep: &Sweep) -> Result<Row> {
    let name = row.name;
    let spread = |traffic: Traffic| {
        let connections = sweep.connections.unwrap_or(traffic.connections);
        if sweep.shards.iter().any(|shards| *shards > connections) {
            eprintln!("{name} has fewer connections than shards; see --connections");
        }
        Traffic {
            connections,
            threads: sweep.threads.min(connections),
            ..traffic
        }
    };
    let probe = match row.probe {
        Probe::Benchmark(traffic) | Probe::Client(traffic) => Probe::Client(spread(traffic)),
        Probe::Scripted(source, traffic) => Probe::Scripted(source, spread(traffic)),
        _ => bail!("{name} cannot be swept: it is not plain traffic"),
    };
    ensure!(
        !matches!(row.setup.lineup, Lineup::Twin { .. } | Lineup::Clustered),
        "{name} cannot be swept: it needs a control"
    );
    ensure!(
        sweep.host.is_none() || (row.setup.fsync == "everysec" && row.setup.flags.is_empty()),
        "{name} needs settings of its own, and a remote server keeps those that you gave it"
    );
    Ok(Row { probe, ..*row })
}
