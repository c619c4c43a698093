//! Access control: users, their passwords, and the commands, keys and channels that they may use.
//!
//! | file | job |
//! |---|---|
//! | `category`, `needs` | what a command is, and what a request needs of its keys |
//! | `commands`, `selector`, `user` | rules: how they are written, and what they allow |
//! | `users` | all users, from the settings or a file |
//! | `log` | the latest refusals |

mod category;
mod commands;
mod log;
mod needs;
mod selector;
mod user;
mod users;

pub use category::CATEGORIES;
pub use log::{Entry, Reason, Refusals};
pub use selector::{Denial, Selector};
pub use user::User;
pub use users::{DEFAULT_USER, Users, UsersError};

/// Why a rule is wrong, in Redis's words.
type Checked<T = ()> = Result<T, &'static str>;

const SYNTAX: &str = "Syntax error";

fn has_separator(word: &[u8]) -> bool {
    word.iter().any(|byte| b" \t\n\x0b\x0c\r\0".contains(byte))
}
