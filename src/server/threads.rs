//! The shard threads, and which of them serves which connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{Builder, Handle};

use crate::engine::Engine;
use crate::telemetry::memory;

pub struct Threads {
    handles: Vec<Handle>,
    next: AtomicUsize,
}

impl Threads {
    pub fn start(engine: &Arc<Engine>) -> io::Result<Self> {
        let start = |id| {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .thread_name("log-write")
                .build()?;
            let (handle, shard) = (runtime.handle().clone(), engine.clone().run_shard(id));
            // As a task, the shard takes its turn after the connections that have woken it.
            std::thread::Builder::new()
                .name(format!("shard-{id}"))
                .spawn(move || {
                    memory::keep_spare_blocks();
                    runtime.block_on(runtime.spawn(shard))
                })?;
            Ok(handle)
        };
        Ok(Self {
            handles: (0..engine.shards.len())
                .map(start)
                .collect::<io::Result<_>>()?,
            next: AtomicUsize::new(0),
        })
    }

    pub fn handle(&self, thread: usize) -> &Handle {
        &self.handles[thread]
    }

    pub fn handles(&self) -> &[Handle] {
        &self.handles
    }

    pub fn for_new_connection(&self) -> usize {
        self.next.fetch_add(1, Relaxed) % self.handles.len()
    }
}
