//! MONITOR: the clients who hear of every command, and the line that they get for one.

use std::io::Write;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::{Frames, Subscriber};
use crate::command::{Flags, Spec};
use crate::config::OutputLimit;
use crate::keyspace::Db;
use crate::resp::Args;
use crate::telemetry::Count;

#[derive(Default)]
pub struct Monitors {
    by_id: RwLock<HashMap<u64, Arc<dyn Subscriber>>>,
    count: Count,
}

fn quote(arg: &[u8], line: &mut Vec<u8>) {
    line.extend(b" \"");
    for &byte in arg {
        match byte {
            7 => line.extend(b"\\a"),
            8 => line.extend(b"\\b"),
            b'\'' => line.push(byte),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}

impl Monitors {
    /// Whether this command is to be shown. Those of an administrator never are.
    #[inline]
    pub fn want(&self, spec: &Spec) -> bool {
        self.count.get() > 0 && !spec.flags.contains(Flags::ADMIN)
    }

    pub fn set(&self, id: u64, monitor: Option<Arc<dyn Subscriber>>) {
        let mut by_id = self.by_id.write();
        match monitor {
            Some(monitor) => by_id.insert(id, monitor),
            None => by_id.remove(&id),
        };
        self.count.set(by_id.len() as u64);
    }

    pub fn line(source: &str, spec: &Spec, db: Db, args: Args<'_>) -> Vec<u8> {
        let (mut line, now) = (Vec::new(), UNIX_EPOCH.elapsed().unwrap_or_default());
        let source = source.replace(char::is_control, " ");
        let _ = write!(
            line,
            "+{}.{:06} [{db} {source}]",
            now.as_secs(),
            now.subsec_micros()
        );
        spec.without_secrets(args)
            .for_each(|arg| quote(arg, &mut line));
        line.extend(b"\r\n");
        line
    }

    pub fn show(&self, line: &[u8], limit: OutputLimit) {
        let frames = Frames::of_one(line.into());
        self.by_id
            .read()
            .values()
            .for_each(|monitor| monitor.receive(&frames, limit));
    }
}
