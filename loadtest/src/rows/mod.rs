//! The tables of workloads and their targets.
//!
//! Rows run in table order. Among neighbours that share a setup, those that weigh the data
//! come first and those that destroy it come last.

mod algebra;
mod application;
mod commands;
mod everyday;
mod isolation;
mod memory;
mod replication;
mod scripts;
#[cfg(test)]
mod slots;
mod small;
mod types;
mod vocabulary;

use anyhow::{Result, ensure};

use crate::workload::Row;

pub fn all() -> impl Iterator<Item = &'static Row> {
    [
        commands::ROWS,
        application::ROWS,
        algebra::ROWS,
        small::ROWS,
        everyday::ROWS,
        scripts::ROWS,
        isolation::ROWS,
        memory::ROWS,
        replication::ROWS,
        types::ROWS,
    ]
    .into_iter()
    .flatten()
}

/// The rows that `names` pick by row, by group or with `all`, in table order.
pub fn select(names: &[String]) -> Result<Vec<&'static Row>> {
    let picks = |name: &str, row: &Row| ["all", row.name, row.group].contains(&name);
    for name in names {
        let known = all().any(|row| picks(name, row));
        ensure!(known, "no row or group is named {name}; see --list");
    }
    let picked = |row: &&Row| names.iter().any(|name| picks(name, row));
    Ok(all().filter(picked).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::template::{Script, Values};
    use crate::workload::{Probe, Shards};

    #[test]
    fn a_row_name_picks_only_that_row() {
        for row in all() {
            assert_eq!(select(&[row.name.into()]).unwrap().len(), 1, "{}", row.name);
        }
        assert!(select(&["zadd".into(), "nothing".into()]).is_err());
    }

    #[test]
    fn rows_that_share_servers_are_neighbours() {
        let rows: Vec<_> = all().collect();
        let stages: Vec<_> = rows.chunk_by(|a, b| a.setup == b.setup).collect();
        for (index, stage) in stages.iter().enumerate() {
            let repeated = stages[..index]
                .iter()
                .any(|earlier| earlier[0].setup == stage[0].setup);
            assert!(!repeated, "{}", stage[0].name);
            assert!(
                !stage[1..]
                    .iter()
                    .any(|row| matches!(row.probe, Probe::Growth))
            );
        }
    }

    /// For many runs of a row's script, whether the first two arguments are in slots of one
    /// parity, and so on one of two shards.
    fn keys_are_together(row: &Row) -> Vec<bool> {
        let (Probe::Client(traffic) | Probe::Disturbed(traffic, _)) = row.probe else {
            panic!("{} has no traffic", row.name);
        };
        let (mut values, mut requests) = (Values::new(0, traffic.range), Vec::new());
        Script::parse(traffic.scripts[0])
            .unwrap()
            .write(10_000, &mut values, &mut requests);
        let requests = String::from_utf8(requests).unwrap();
        let together = requests.split('*').skip(1).map(|request| {
            let arguments: Vec<_> = request.lines().step_by(2).collect();
            slots::slot(arguments[2]) % 2 == slots::slot(arguments[3]) % 2
        });
        together.collect()
    }

    #[test]
    fn rows_named_across_always_cross_shards() {
        let across: Vec<_> = all().filter(|row| row.name.contains("across")).collect();
        assert!(!across.is_empty());
        for row in across {
            assert!(row.setup.shards == Shards::Even, "{}", row.name);
            assert!(keys_are_together(row) == [false; 10_000], "{}", row.name);
        }
    }

    #[test]
    fn smove_stays_on_one_of_two_shards() {
        let row = select(&["smove".into()]).unwrap()[0];
        assert!(keys_are_together(row) == [true; 10_000]);
    }
}
