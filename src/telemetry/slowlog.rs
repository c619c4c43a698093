//! The latest commands that ran for longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Clone)]
pub struct SlowCommand {
    pub id: u64,
    pub unix_seconds: u64,
    pub duration: Duration,
    pub args: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: String,
}

impl SlowCommand {
    /// Arguments cut to size, with notes in Redis's words on what is left out.
    pub fn shorten<'a>(args: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
        let shorten = |arg: &[u8]| match arg.len().saturating_sub(MAX_ARG_BYTES) {
            0 => arg.to_vec(),
            more => [
                &arg[..MAX_ARG_BYTES],
                format!("... ({more} more bytes)").as_bytes(),
            ]
            .concat(),
        };
        if args.len() <= MAX_ARGS {
            return args.map(shorten).collect();
        }
        let note = format!("... ({} more arguments)", args.len() - MAX_ARGS + 1);
        args.take(MAX_ARGS - 1)
            .map(shorten)
            .chain([note.into_bytes()])
            .collect()
    }
}

#[derive(Default)]
pub struct Slowlog(Mutex<(VecDeque<SlowCommand>, u64)>);

impl Slowlog {
    /// Gives the command the next id, and keeps the newest `max_len`.
    pub fn push(&self, command: SlowCommand, max_len: usize) {
        let (commands, next_id) = &mut *self.0.lock();
        commands.push_front(SlowCommand {
            id: *next_id,
            ..command
        });
        commands.truncate(max_len);
        *next_id += 1;
    }

    pub fn newest(&self, count: usize) -> Vec<SlowCommand> {
        self.0.lock().0.iter().take(count).cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.0.lock().0.len()
    }

    pub fn clear(&self) {
        self.0.lock().0.clear();
    }
}
