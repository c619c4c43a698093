//! The limit on open files, and how many clients it leaves room for.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::http;
use crate::config::Config;

#[derive(Debug, thiserror::Error)]
#[error("the limit of {0} open files is too low; raise it with `ulimit -n`")]
pub struct TooFewDescriptors(u64);

/// Raises the limit on open files as far as `maxclients` needs, and returns how many clients fit.
/// The rest is kept back, so that clients cannot leave a save without a descriptor.
pub fn make_room(config: &Config) -> Result<usize, TooFewDescriptors> {
    // Two links for each of a hundred nodes.
    let for_bus = if config.cluster.is_enabled { 200 } else { 0 };
    let reserved =
        (20 + for_bus + http::MAX_CONNECTIONS + 3 * config.shards + 2 * config.bind.len()) as u64;
    let (wanted, limit) = (
        config.maxclients as u64 + reserved,
        getrlimit(Resource::Nofile),
    );
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(limit.maximum.map_or(wanted, |maximum| maximum.min(wanted)));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    match getrlimit(Resource::Nofile)
        .current
        .filter(|&current| current < wanted)
    {
        None => Ok(config.maxclients),
        Some(current) if current <= reserved => Err(TooFewDescriptors(current)),
        Some(current) => {
            tracing::warn!(
                "Lowering maxclients to {}, as only {current} files may be open",
                current - reserved
            );
            Ok((current - reserved) as usize)
        }
    }
}
