//! Measures zshard beside Redis and Valkey on loopback. Linux only: it reads `/proc`.
//!
//! `rows` lists the workloads, `runner` takes the servers through them, `probes` makes
//! each kind of measurement, and `report` and `chart` present the results.
//! `sweep` takes one zshard through several numbers of shards instead, and `curve` draws that.

mod benchmark;
mod bystander;
mod chart;
mod client;
mod curve;
mod figures;
mod options;
mod outcome;
mod paced;
mod probes;
mod process;
mod programs;
mod remote;
mod replies;
mod report;
mod rows;
mod runner;
mod server;
mod smoke;
mod sweep;
mod template;
mod traffic;
mod workload;

use std::fs;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::options::{Options, Request};
use crate::programs::Programs;
use crate::report::Report;

fn main() -> ExitCode {
    let Err(error) = obey_arguments() else {
        return ExitCode::SUCCESS;
    };
    eprintln!("\nzshard-loadtest: {error}");
    for cause in error.chain().skip(1) {
        eprintln!("because: {cause}");
    }
    ExitCode::FAILURE
}

fn obey_arguments() -> Result<()> {
    match options::parse(std::env::args_os().skip(1))? {
        Request::Help => print!("{}", options::HELP),
        Request::List => print!("{}", report::workloads(rows::all())),
        Request::Run(options) => run(&options)?,
    }
    Ok(())
}

fn run(options: &Options) -> Result<()> {
    let rows = rows::select(&options.names)?;
    let programs = Programs::find(options)?;
    fs::create_dir_all(&options.out)
        .with_context(|| format!("cannot create {}", options.out.display()))?;

    let started = Instant::now();
    let mut report = Report::new(options, &programs);
    // Written after every step, so that a run that stops keeps what it measured.
    match &options.sweep {
        None => runner::run(&rows, &programs, options, |outcome| {
            println!("{}", report::details(std::slice::from_ref(&outcome)));
            report.outcomes.push(outcome);
            report.write(&options.out)
        })?,
        Some(sweep) => sweep::run(&rows, &programs, options, sweep, |outcomes, latest| {
            report.update(outcomes, latest);
            report.write(&options.out)
        })?,
    }

    println!("{}", report.summary());
    eprintln!(
        "Finished in {} s. results.md, results.json and chart.svg are in {}",
        started.elapsed().as_secs(),
        options.out.display()
    );
    if options.smoke && options.sweep.is_none() {
        smoke::sweeps(options, &programs.subject)?;
    }
    Ok(())
}
