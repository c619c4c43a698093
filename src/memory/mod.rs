//! Memory: counting it, keeping it under `maxmemory`, and giving it back.
//!
//! | file | job |
//! |---|---|
//! | `allocator`, `spare_blocks`, `slabs` | allocating, and the count of bytes in use |
//! | `reclaimer` | freeing large values, away from the threads that serve clients |
//! | `limit` | what counts against `maxmemory` |
//! | `room`, `eviction` | getting back under it |
//! | `release`, `repack` | returning pages to the system |
//! | `keeper` | what those ask of the shards |

mod allocator;
mod eviction;
mod keeper;
mod limit;
mod reclaimer;
mod release;
mod repack;
mod room;
mod slabs;
mod spare_blocks;

pub use allocator::{configure, peak_bytes, report, resident_bytes, used_bytes};
pub use eviction::sample;
pub use keeper::{Chore, Keeper, KeyCounts, Repacked, Victim};
pub use limit::{Limit, share_out_spares, spare_bytes};
pub use reclaimer::{Reclaimer, Unfreed};
pub use release::release_for_ever;
#[cfg(test)]
pub use repack::{repack, repack_from};
pub use room::{keep_within_limit, make_room};
pub use spare_blocks::keep_on_this_thread as keep_spare_blocks;
