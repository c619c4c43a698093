//! The shards, and all that their jobs share.

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use crate::config::Config;
use crate::engine::exec::Context;
use crate::engine::shard::Shard;
use crate::engine::txn::Mode;

/// Whoever holds the lock is the shard's owner.
#[repr(align(128))]
pub(super) struct ShardCell(pub Mutex<Shard>);

pub struct Engine {
    context: Arc<Context>,
    pub(super) cells: Box<[ShardCell]>,
    /// A job on a range of keys holds this alone. A survey shares it until it is queued, as it could
    /// not tell which of the range's keys to wait for.
    pub(super) range_lock: tokio::sync::RwLock<()>,
    /// Shared by workers whose commit takes many steps. A quiescent point holds it alone.
    pub(super) long_commit_lock: RwLock<()>,
}

impl Deref for Engine {
    type Target = Arc<Context>;

    #[inline]
    fn deref(&self) -> &Arc<Context> {
        &self.context
    }
}

impl Engine {
    /// Nothing runs until [`Self::start_threads`].
    pub fn new(config: Config) -> io::Result<Arc<Self>> {
        let context = Arc::new(Context::new(config)?);
        let writer = context.clone();
        std::thread::Builder::new()
            .name("log-write".into())
            .spawn(move || writer.write_for_ever())?;
        let cell = |id| ShardCell(Mutex::new(Shard::new(context.clone(), id)));
        Ok(Arc::new(Self {
            cells: (0..context.shards.len()).map(cell).collect(),
            context,
            range_lock: Default::default(),
            long_commit_lock: Default::default(),
        }))
    }

    /// Serves clients that wait for members to come due, or for another try, for ever.
    pub async fn ring_alarms(self: Arc<Self>) {
        loop {
            let key = self.waiters.next_alarm().await;
            while self.is_paused() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            if let Some(wake_up) = self.waiters.wake_up_for(&key) {
                self.wake_up(wake_up, Mode::Inline, false);
            }
        }
    }
}
