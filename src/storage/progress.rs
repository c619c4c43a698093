//! A file being loaded, which logs how far it has come.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Error;
use super::error::At;

const INTERVAL: Duration = Duration::from_secs(1);

pub struct Progress {
    file: File,
    path: PathBuf,
    pub len_bytes: u64,
    read_bytes: u64,
    reported: Instant,
}

impl Progress {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = File::open(path).at(path)?;
        let len_bytes = file.metadata().at(path)?.len();
        if len_bytes > 1 << 20 {
            tracing::info!("Loading {path:?} ({} MiB)", len_bytes >> 20);
        }
        Ok(Self {
            file,
            path: path.into(),
            len_bytes,
            read_bytes: 0,
            reported: Instant::now(),
        })
    }
}

impl Read for Progress {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        self.read_bytes += read as u64;
        if self.reported.elapsed() >= INTERVAL {
            self.reported = Instant::now();
            tracing::info!(
                "Loading {:?}: {}%",
                self.path,
                self.read_bytes * 100 / self.len_bytes.max(1)
            );
        }
        Ok(read)
    }
}
