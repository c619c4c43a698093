//! Where the server's messages go: standard error, or `logfile`.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

use crate::config::Config;

static LOG_FILE: OnceLock<LogFile> = OnceLock::new();

struct LogFile {
    path: PathBuf,
    /// Serves while the path cannot be opened, as when descriptors have run out.
    last_opened: ArcSwap<File>,
}

fn open(path: &Path) -> io::Result<Arc<File>> {
    let file = File::options().append(true).create(true).open(path);
    file.map(Arc::new)
}

impl LogFile {
    /// As in Redis, each line opens the file anew, so that a rotation needs no signal.
    fn for_one_line(&self) -> Arc<File> {
        if let Ok(file) = open(&self.path) {
            self.last_opened.store(file);
        }
        self.last_opened.load_full()
    }
}

pub fn begin(config: &Config) {
    let opened = config.logfile.as_ref().map(|path| (path, open(path)));
    let writer = match &opened {
        Some((path, Ok(file))) => {
            let file = LOG_FILE.get_or_init(|| LogFile {
                path: path.into(),
                last_opened: file.clone().into(),
            });
            BoxMakeWriter::new(|| file.for_one_line())
        }
        _ => BoxMakeWriter::new(io::stderr),
    };
    // A fuzzer runs two servers in one process, and the first one's choice stands.
    let _ = tracing_subscriber::fmt()
        .with_writer(writer)
        .with_max_level(config.loglevel)
        .with_target(false)
        .with_ansi(false)
        // A full disk or a closed pipe behind the log must not end the server.
        .log_internal_errors(false)
        .try_init();
    if let Some((path, Err(error))) = opened {
        tracing::warn!("Logging to standard error, as logfile {path:?} cannot be opened: {error}");
    }
}

/// Puts the reason for an exit, which goes to standard error in any case, in `logfile` too.
pub fn copy_to_file(reason: impl Display) {
    if LOG_FILE.get().is_some() {
        tracing::error!("{reason}");
    }
}
