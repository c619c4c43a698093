//! Any bytes, read as the turns of three clients.
//!
//! A line is an inline command that joins the turn's pipeline, or else ends the turn:
//!
//! | line | the client sends its pipeline, and |
//! |---|---|
//! | `@1` | the client with that number goes on |
//! | empty | waits for its replies |
//! | `!` | hangs up. Its next turn is on a new connection |

use zshard::command::{Flags, Handler, Spec, resolve};
use zshard::resp::{Args, split_words};

pub const CLIENTS: usize = 3;

/// The only commands about the connection or the server that are sent. None of them reaches a
/// socket or a file outside `dir`, changes a setting, or keeps a request from its reply.
const ALLOWED: &str = "multi exec discard watch unwatch select hello reset subscribe psubscribe \
    unsubscribe punsubscribe script|load script|exists script|flush script|kill client|setname \
    client|getname client|info client|list info bgsave bgrewriteaof";

/// Their replies or effects depend on chance, the clock, or how the keys are laid out.
const UNREPEATABLE: &str = "spop srandmember zrandmember hrandfield randomkey scan sscan zscan \
    hscan dump restore memory|usage time setex psetex getex script|kill client|info client|list \
    info bgsave bgrewriteaof";

/// Any other script may read the clock, or run for ever. `sessions.txt` has examples of these.
const REPEATABLE_SCRIPTS: [&str; 4] = [
    "return redis.call('ZADD', ARGV[1], redis.call('INCR', KEYS[1]), 'a')",
    "return {redis.pcall('ZCARD', KEYS[1]), redis.pcall('LLEN', ARGV[1])}",
    "redis.call('RPUSH', ARGV[1], redis.call('DBSIZE')) return redis.call('PUBLISH', 'news', 1)",
    "for n = 1, 1500 do redis.call('ZADD', KEYS[1], n, n) end",
];

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

pub struct Request {
    /// `None` for a command that the server does not know.
    spec: Option<&'static Spec>,
    pub args: Vec<Vec<u8>>,
}

impl Request {
    /// A line that is not allowed becomes an unknown command.
    fn new(line: &[u8]) -> Self {
        Self::if_allowed(line).unwrap_or_else(|| Self {
            spec: None,
            args: vec![b"UNKNOWN".into()],
        })
    }

    fn if_allowed(line: &[u8]) -> Option<Self> {
        let (mut bytes, mut spans) = (line.to_vec(), Vec::new());
        split_words(&mut bytes, &mut spans).ok()?;
        let args = Some(Args::new(&bytes, &spans)).filter(|args| !args.is_empty())?;
        let spec = resolve(args).ok()?;
        let is_allowed = match spec.handler {
            // These are given keys and nothing else, and a script can call only their like.
            Handler::Read(_) | Handler::Write(_) | Handler::Script => true,
            Handler::Session(_) => lists(ALLOWED, spec.name),
            Handler::Container => false,
        };
        // Replies are told from messages by that word, and are counted as one for each request.
        let has_message = |arg: &[u8]| arg.windows(7).any(|word| word == b"message");
        let has_one_plain_reply =
            !args.iter().any(has_message) && (args.len() == 2 || !spec.name.ends_with("subscribe"));
        (is_allowed && has_one_plain_reply).then(|| Self {
            spec: Some(spec),
            args: args.iter().map(<[u8]>::to_vec).collect(),
        })
    }

    fn name(&self) -> &str {
        self.spec.map_or("", |spec| spec.name)
    }

    fn has_word(&self, word: &str) -> bool {
        (self.args.iter()).any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    pub fn may_block(&self) -> bool {
        self.spec
            .is_some_and(|spec| spec.flags.contains(Flags::BLOCKS))
    }

    /// Whether its reply may hold a list in hash order.
    pub fn is_unordered(&self) -> bool {
        let names = "smembers sunion sinter sdiff keys hkeys hvals hgetall pubsub|channels exec";
        lists(names, self.name())
    }

    /// Whether it does the same on any server that has had the same requests.
    pub fn is_repeatable(&self) -> bool {
        let arg = |index: usize| self.args.get(index).map_or(&[][..], Vec::as_slice);
        let is_known = |body| {
            REPEATABLE_SCRIPTS
                .iter()
                .any(|known| known.as_bytes() == body)
        };
        match self.name() {
            "eval" | "eval_ro" => is_known(arg(1)),
            "script|load" => is_known(arg(2)),
            "bzpopmin" | "bzpopmax" | "blpop" | "brpop" => arg(self.args.len() - 1) == b"0",
            "bzmpop" | "blmpop" => arg(1) == b"0",
            "xread" => !self.has_word("block") || (arg(2) == b"0" && arg(3) == b"STREAMS"),
            "set" => !["ex", "px", "exat", "pxat"]
                .iter()
                .any(|word| self.has_word(word)),
            "xadd" => !self.has_word("*"),
            "sort" | "sort_ro" => !self.has_word("by"),
            name => !(self.may_block() || name.contains("expire") || lists(UNREPEATABLE, name)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Then {
    GoOn,
    Wait,
    HangUp,
}

pub struct Turn {
    pub client: usize,
    pub pipeline: Vec<Request>,
    pub then: Then,
}

pub fn parse(input: &[u8]) -> Vec<Turn> {
    let (mut turns, mut pipeline, mut client) = (Vec::new(), Vec::new(), 0);
    for line in input.split(|&byte| byte == b'\n').chain([&b""[..]]) {
        let (then, next) = match line {
            [b'@', number, ..] => (Then::GoOn, usize::from(*number) % CLIENTS),
            [] => (Then::Wait, client),
            [b'!', ..] => (Then::HangUp, client),
            _ => {
                pipeline.push(Request::new(line));
                continue;
            }
        };
        turns.push(Turn {
            client: std::mem::replace(&mut client, next),
            pipeline: std::mem::take(&mut pipeline),
            then,
        });
    }
    turns
}
