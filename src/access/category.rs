//! The categories of commands.

use crate::command::{Flags, Handler, Spec};

fn is_read(spec: &Spec) -> bool {
    matches!(spec.handler, Handler::Read(_))
        && spec.group != "cluster"
        && (!spec.keys.is_empty() || spec.flags.contains(Flags::WHOLE_KEYSPACE))
}

fn is_about_keys(spec: &Spec) -> bool {
    matches!(spec.group, "generic" | "server") && spec.flags.contains(Flags::WHOLE_KEYSPACE)
        || spec.group == "generic" && !is_sort(spec)
        || spec.name == "restore-asking"
}

fn is_sort(spec: &Spec) -> bool {
    spec.name.starts_with("sort")
}

fn is_about_the_connection(spec: &Spec) -> bool {
    spec.group == "connection"
        || spec.name.starts_with("command")
        || matches!(spec.name, "wait" | "asking" | "readonly" | "readwrite")
}

/// A name, and whether a command is in it.
pub type Category = (&'static str, fn(&Spec) -> bool);

pub const CATEGORIES: [Category; 21] = [
    ("keyspace", is_about_keys),
    ("read", is_read),
    ("write", |spec| {
        spec.flags.contains(Flags::WRITE) || spec.name == "function|restore"
    }),
    ("set", |spec| spec.group == "set" || is_sort(spec)),
    ("sortedset", |spec| {
        spec.group == "sorted-set" || is_sort(spec)
    }),
    ("list", |spec| spec.group == "list" || is_sort(spec)),
    ("hash", |spec| spec.group == "hash"),
    ("string", |spec| spec.group == "string"),
    ("bitmap", |spec| spec.group == "bitmap"),
    ("hyperloglog", |spec| spec.group == "hyperloglog"),
    ("geo", |spec| spec.group == "geo"),
    ("stream", |spec| spec.group == "stream"),
    ("pubsub", |spec| {
        spec.group == "pubsub" && spec.name != "pubsub|help"
    }),
    ("admin", |spec| spec.flags.contains(Flags::ADMIN)),
    ("fast", |spec| spec.flags.contains(Flags::FAST)),
    ("slow", |spec| !spec.flags.contains(Flags::FAST)),
    ("blocking", |spec| {
        spec.flags.contains(Flags::BLOCKS) || spec.name == "wait"
    }),
    ("dangerous", |spec| {
        spec.flags.intersects(Flags::ADMIN | Flags::DANGEROUS)
    }),
    ("connection", is_about_the_connection),
    ("transaction", |spec| spec.group == "transactions"),
    ("scripting", |spec| spec.group == "scripting"),
];
