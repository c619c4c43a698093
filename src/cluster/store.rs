//! Keeps the table on disk.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use super::nodes_file;
use super::table::Table;
use crate::config::Config;
use crate::keyspace::now_ms;
use crate::storage::{replace_lazily, write_atomically};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use the cluster's file {0:?}: {1}")]
    File(PathBuf, String),
    #[error("cannot start in cluster mode: {0}")]
    Unfit(&'static str),
}

pub struct Store {
    path: PathBuf,
    text: String,
    epochs: [u64; 3],
    pub is_behind: bool,
}

fn epochs_of(table: &Table) -> [u64; 3] {
    [table.current_epoch, table.last_vote_epoch, table.me().epoch]
}

impl Store {
    /// A node that has no file yet gets its id here.
    pub fn open(config: &Config) -> Result<(Self, Table), OpenError> {
        let path = config.dir.join(&config.cluster.config_file);
        let fault = |reason: String| OpenError::File(path.clone(), reason);
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            read => read.map_err(|error| fault(error.to_string()))?,
        };
        let table = match text.is_empty() {
            true => Table::fresh(
                &mut fastrand::Rng::with_seed(super::random_seed()),
                now_ms(),
            ),
            false => nodes_file::parse(&text, config.cluster.is_tls, now_ms()).map_err(fault)?,
        };
        let mut store = Self {
            path: path.clone(),
            text,
            epochs: epochs_of(&table),
            is_behind: false,
        };
        if store.text.is_empty() {
            store
                .write(&table)
                .map_err(|error| fault(error.to_string()))?;
        }
        Ok((store, table))
    }

    pub fn write(&mut self, table: &Table) -> io::Result<()> {
        let text = nodes_file::write(table);
        let fill = |file: &mut File| file.write_all(text.as_bytes());
        // A slot's move makes several changes, and most carry no promise to other nodes.
        if self.text.is_empty() || self.epochs != epochs_of(table) {
            write_atomically(&self.path, fill)?;
        } else {
            replace_lazily(&self.path, fill)?;
        }
        (self.text, self.epochs) = (text, epochs_of(table));
        Ok(())
    }

    /// Writes the table if it has changed. After a failure, call it again.
    pub fn update(&mut self, table: &Table) {
        let result = if nodes_file::write(table) == self.text {
            Ok(())
        } else {
            self.write(table)
        };
        match (&result, self.is_behind) {
            (Err(error), false) => tracing::error!(
                "Cannot write {:?}: {error}. From the next vote or epoch on, this node is silent until it can",
                self.path
            ),
            (Ok(()), true) => tracing::info!("Wrote {:?} again", self.path),
            _ => {}
        }
        self.is_behind = result.is_err();
    }

    /// Whether a restart would remember the votes and epochs that messages carry.
    pub fn has_epochs_of(&self, table: &Table) -> bool {
        !self.is_behind || self.epochs == epochs_of(table)
    }
}
