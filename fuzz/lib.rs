//! The drivers that the integration tests run on seeded input, and the part of `support` they use.

#[path = "../tests/integration/arbitrary_input/drivers.rs"]
pub mod drivers;
#[path = "../tests/integration/arbitrary_input/sessions/mod.rs"]
pub mod sessions;

#[path = "../tests/integration/support"]
pub mod support {
    mod client;
    mod reply;
    mod waiting;

    pub use self::{client::*, reply::*, waiting::*};
}
