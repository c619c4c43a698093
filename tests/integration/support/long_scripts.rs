//! Scripts that run for as long as a test wants.

use super::{Client, Server, Setup, encode, wait_until};

pub const FOR_EVER: &str = "while true do end";

/// Loops until [`Server::release_scripts`]. A script sees subscriptions without holding a key.
pub const UNTIL_RELEASED: &str =
    "while redis.call('PUBSUB', 'NUMSUB', 'release')[2] == 0 do for i = 1, 1e5 do end end";

/// The ways in which a script comes to hold the key `q`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hold {
    Declared,
    Undeclared,
    WholeKeyspace,
}

impl Hold {
    pub const ALL: [Self; 3] = [Self::Declared, Self::Undeclared, Self::WholeKeyspace];

    /// Starts a script that sets `q` to `new` and goes on to `rest`. Returns once it is overdue.
    #[track_caller]
    pub fn start(self, server: &Server, rest: &str) -> Client {
        println!("the script's hold: {self:?}");
        let (first, keys): (_, &[_]) = match self {
            Self::Declared => ("", &["1", "q"]),
            Self::Undeclared => ("", &["0"]),
            Self::WholeKeyspace => ("redis.call('FLUSHALL')", &["0"]),
        };
        let script = format!("{first} redis.call('SET', 'q', 'new') {rest}");
        server.overdue_script(&[&["EVAL", &script], keys].concat(), "q")
    }
}

impl Setup {
    /// Scripts are overdue almost at once.
    pub fn impatient(self) -> Self {
        self.flag("busy-reply-threshold", 20)
    }

    /// No script is ever overdue, so BUSY ends no wait.
    pub fn patient(self) -> Self {
        self.flag("busy-reply-threshold", 0)
    }
}

impl Server {
    /// Starts a script, and waits until it counts as a long one.
    #[track_caller]
    pub fn long_script(&self, request: &[&str]) -> Client {
        let (mut stuck, mut observer) = (self.client(), self.client());
        let before = observer.info_number("long_scripts_running");
        stuck.write(&encode(request));
        observer.await_info("long_scripts_running", before + 1);
        stuck
    }

    /// Starts a script, and waits until those who ask for `key` get BUSY.
    #[track_caller]
    pub fn overdue_script(&self, request: &[&str], key: &str) -> Client {
        let (mut stuck, mut other) = (self.client(), self.client());
        stuck.write(&encode(request));
        wait_until("it is busy", || {
            other.call(&format!("PERSIST {key}")).matches("-BUSY ...")
        });
        stuck
    }

    /// Ends every [`UNTIL_RELEASED`] loop, for as long as the returned client lives.
    #[must_use]
    pub fn release_scripts(&self) -> Client {
        let mut subscriber = self.client();
        subscriber.check("SUBSCRIBE release", "['subscribe' 'release' 1]");
        subscriber
    }
}
