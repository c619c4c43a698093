//! Commands that use keys which they have not declared: scripts, and SORT.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::call::Invoker;
use super::executor::Executor;
use super::store::Unavailable;
use crate::command::{Access, Flags, Handler, further_keys};
use crate::engine::txn::{Abort, Command, Needs, Plan};
use crate::keyspace::{Journal, Key, OwnedKey, Reader, Savepoint};
use crate::resp::Args;
use crate::scripting::Script;

/// The keys of a longer command are looked up like any others.
const MAX_LISTED_KEYS: usize = 32;
/// Roughly what it takes to log and undo a change, beside its bytes.
const BYTES_PER_CHANGE: usize = 96;

/// What is known of one such command while it runs.
struct Finder<'a> {
    script: Option<&'a Script>,
    /// The hashes of keys that are held for it.
    declared: SmallVec<[u64; MAX_LISTED_KEYS]>,
    /// What it would need of the whole keyspace, from what it has done so far.
    access: Access,
}

impl Finder<'_> {
    #[cold]
    fn needs(&self, key: Option<OwnedKey>) -> Abort {
        let access = self.access;
        Abort::Undeclared(Box::new(Needs { key, access }))
    }
}

/// What it takes to log and undo a script's changes, and to keep its messages until it ends.
#[derive(Default)]
struct Held {
    bytes: usize,
    /// Keys that have lost a large value. The first was there before the script, and is not counted.
    emptied: HashSet<u64>,
}

impl Held {
    #[inline]
    fn add(&mut self, request: Args<'_>, journal: &Journal, since: Savepoint, changes: u64) {
        const LARGE_BYTES: usize = 1024;
        let mut journaled = journal.effect_bytes_since(since) + changes as usize * BYTES_PER_CHANGE;
        for (key, value) in journal.replaced_since(since) {
            let bytes = value.estimate_heap_bytes();
            if bytes < LARGE_BYTES || !self.emptied.insert(key.hash) {
                journaled += bytes;
            }
        }
        // A message leaves no effect, and with the log off neither does a write.
        self.bytes += journaled.max(request.bytes().len() + BYTES_PER_CHANGE);
    }
}

impl Executor<'_> {
    /// Runs the batch's command at `index`, all of it or nothing.
    #[inline(never)]
    pub fn run_finding(&mut self, invoker: &mut Invoker<'_>, index: usize) -> Result<(), Abort> {
        let (batch, command) = (invoker.batch, invoker.batch.commands.get(index));
        let is_script = matches!(command.spec.handler, Handler::Script);
        let mut finder = Finder {
            script: is_script
                .then(|| batch.script_call(index).script.as_deref().ok())
                .flatten(),
            declared: SmallVec::new(),
            access: Access::Shared,
        };
        command.spec.each_key(command.args, command.db, |key| {
            if finder.declared.len() < MAX_LISTED_KEYS {
                finder
                    .declared
                    .push(Key::new(key.db, command.args.at(key.index)).hash);
            }
        });
        let (savepoint, reaped) = (self.journal.savepoint(), invoker.tally.reaped);
        let result = if is_script {
            let mut held = Held::default();
            invoker.run_script(index, &mut |invoker, command| {
                let (point, changes) = (self.journal.savepoint(), self.journal.changes());
                self.run_found(invoker, command, &mut finder)?;
                let Command { spec, args, .. } = command;
                if spec.flags.intersects(Flags::WRITE | Flags::PUBLISHES) {
                    held.add(args, self.journal, point, self.journal.changes() - changes);
                }
                Ok(held.bytes)
            })
        } else {
            self.run_found(invoker, command, &mut finder)
        };
        if result.is_err() {
            self.journal.roll_back(self.store, savepoint);
            invoker.tally.reaped = reaped;
        }
        result
    }

    fn run_found(
        &mut self,
        invoker: &mut Invoker<'_>,
        command: Command<'_>,
        finder: &mut Finder<'_>,
    ) -> Result<(), Abort> {
        let Command { spec, db, args } = command;
        if spec.flags.contains(Flags::PUBLISHES) && self.plan.is_some_and(Plan::is_split) {
            return Err(Abort::Heavy);
        }
        let is_whole = self.store.shard_count() > 0;
        if spec.flags.contains(Flags::WRITE) && self.refusal.is_none() && !self.only_looks {
            finder.access = Access::Exclusive;
            if is_whole && !self.store.is_writable(Key::new(db, b"")) {
                return Err(finder.needs(None));
            }
        }
        if spec.flags.contains(Flags::WHOLE_KEYSPACE) && !is_whole {
            return Err(finder.needs(None));
        }
        let mut found = Ok(());
        spec.each_key(args, db, |key| {
            if found.is_ok() {
                let key = Key::new(key.db, args.at(key.index));
                found = self.find(invoker, key, finder);
                if let (Ok(()), Some(clock)) = (&found, invoker.usage_clock(spec.flags)) {
                    self.store.note_use(key, clock);
                }
            }
        });
        found?;
        if spec.flags.contains(Flags::FINDS_KEYS) {
            let (lookup, now) = (&*self.store, invoker.now);
            let names = further_keys(
                spec,
                Reader { lookup, db, now },
                args,
                invoker.is_in_script,
                &mut invoker.budget,
            );
            for name in names.map_err(|_| Abort::Heavy)? {
                self.find(invoker, Key::new(db, &name), finder)?;
            }
        }
        if spec.flags.contains(Flags::WRITE | Flags::WHOLE_KEYSPACE) {
            // After SWAPDB, the names stand for keys that have not been reaped.
            finder.declared.clear();
        }
        // A pop that would block has replied with nil, and that stands.
        self.run_command(invoker, command).map(drop)
    }

    #[inline]
    fn find(
        &mut self,
        invoker: &mut Invoker<'_>,
        key: Key<'_>,
        finder: &Finder<'_>,
    ) -> Result<(), Abort> {
        if finder.declared.contains(&key.hash) {
            return Ok(());
        }
        if let Err(reason) = self.store.acquire(key, invoker.now) {
            if let (Unavailable::Elsewhere, Some(script)) = (reason, finder.script) {
                script.crosses_shards.store(true, Relaxed);
            }
            return Err(finder.needs((reason != Unavailable::NeedsKeyspace).then(|| key.owned())));
        }
        if self.plan.is_some_and(Plan::is_split) && self.context.waiters.has(key) {
            return Err(Abort::Heavy);
        }
        if self.store.hold(key, Access::Exclusive, invoker.now) {
            self.reap(invoker, key, None).map_err(|_| Abort::Heavy)?;
        }
        Ok(())
    }
}
