//! COMMAND and the HELP subcommands: the command table, as clients read it.

use crate::access::CATEGORIES;
use crate::command::{
    self, Access, COMMANDS, Error, Find, Flags, Glob, Handler, Hints, KeySpec, Options, Outcome,
    Spec,
};
use crate::resp::{Args, Reply};

pub fn top_level() -> impl Iterator<Item = &'static Spec> {
    COMMANDS.iter().filter(|spec| !spec.is_subcommand())
}

/// The rows that `names` ask for, or all if there are no names.
fn chosen(names: Args<'_>) -> Vec<Option<&'static Spec>> {
    if names.is_empty() {
        top_level().map(Some).collect()
    } else {
        names.iter().map(command::find).collect()
    }
}

fn reply_words(reply: &mut Reply, words: &[(bool, &str)]) {
    let words = words
        .iter()
        .filter_map(|&(applies, word)| applies.then_some(word));
    reply.set(words.clone().count());
    words.for_each(|word| reply.simple(word));
}

fn is_read_only(spec: &Spec) -> bool {
    (matches!(spec.handler, Handler::Read(_))
        || spec.flags & (Flags::SCRIPT | Flags::MAY_WRITE) == Flags::SCRIPT)
        && spec.group != "cluster"
        && (!spec.keys.is_empty() || spec.flags.contains(Flags::WHOLE_KEYSPACE))
}

/// The first argument, the last and the step, for keys that are in fixed places.
fn fixed_places(find: Find) -> Option<(i64, i64, i64)> {
    match find {
        Find::Range { first, last, step } => Some((first as i64, last as i64, step as i64)),
        Find::CopyDestination => Some((2, 2, 1)),
        Find::MoveDestination => Some((1, 1, 1)),
        Find::Counted(_)
        | Find::CountedPairs(_)
        | Find::SortDestination(_)
        | Find::Migrated(_)
        | Find::GeoDestination { .. }
        | Find::Streams => None,
    }
}

/// For keys that follow a word: the word, where to start looking for it, and how far the keys go.
fn keyword_places(find: Find) -> Option<(&'static str, usize, i64, i64)> {
    match find {
        Find::GeoDestination { word, from } => Some((word, from, 0, 0)),
        Find::SortDestination(_) => Some(("STORE", 2, 0, 0)),
        Find::Migrated(_) => Some(("KEYS", 6, -1, 0)),
        Find::Streams => Some(("STREAMS", 1, -1, 2)),
        Find::Range { .. }
        | Find::Counted(_)
        | Find::CountedPairs(_)
        | Find::CopyDestination
        | Find::MoveDestination => None,
    }
}

fn reply_search(reply: &mut Reply, kind: &str, numbers: &[(&str, i64)]) {
    reply.map(2);
    ["type", kind, "spec"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.map(numbers.len());
    for &(name, number) in numbers {
        reply.bulk(name);
        reply.int(number);
    }
}

fn reply_key_spec(reply: &mut Reply, spec: &Spec, KeySpec(find, access): KeySpec) {
    let changes =
        access == Access::Exclusive && spec.flags.intersects(Flags::WRITE | Flags::MAY_WRITE);
    reply.map(3);
    reply.bulk("flags");
    reply_words(
        reply,
        &[
            (changes, "RW"),
            (!changes, "RO"),
            (true, "access"),
            (changes, "update"),
        ],
    );
    reply.bulk("begin_search");
    if let Find::Counted(at) | Find::CountedPairs(at) = find {
        let step = 1 + i64::from(matches!(find, Find::CountedPairs(_)));
        reply_search(reply, "index", &[("index", at as i64)]);
        reply.bulk("find_keys");
        reply_search(
            reply,
            "keynum",
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", step)],
        );
    } else if let Some((word, from, last, limit)) = keyword_places(find) {
        reply.map(2);
        ["type", "keyword", "spec"]
            .iter()
            .for_each(|text| reply.bulk(text));
        reply.map(2);
        ["keyword", word, "startfrom"]
            .iter()
            .for_each(|text| reply.bulk(text));
        reply.count(from);
        reply.bulk("find_keys");
        reply_search(
            reply,
            "range",
            &[("lastkey", last), ("keystep", 1), ("limit", limit)],
        );
    } else if let Some((first, last, step)) = fixed_places(find) {
        reply_search(reply, "index", &[("index", first)]);
        reply.bulk("find_keys");
        let last = if last < 0 { last } else { last - first };
        reply_search(
            reply,
            "range",
            &[("lastkey", last), ("keystep", step), ("limit", 0)],
        );
    }
}

fn reply_info(reply: &mut Reply, spec: &Spec) {
    let has = |flag| spec.flags.contains(flag);
    reply.array(10);
    reply.bulk(spec.name);
    reply.int(spec.arity.into());
    let flags = [
        (has(Flags::WRITE), "write"),
        (is_read_only(spec), "readonly"),
        (has(Flags::GROWS), "denyoom"),
        (has(Flags::ADMIN), "admin"),
        (spec.group == "pubsub", "pubsub"),
        (has(Flags::BLOCKS), "blocking"),
        (has(Flags::WHILE_LOADING), "loading"),
        (has(Flags::FAST), "fast"),
        (has(Flags::BEFORE_LOGIN), "no_auth"),
        (has(Flags::NOT_IN_MULTI), "no_multi"),
        (has(Flags::ASKING), "asking"),
        (
            spec.keys.iter().any(|keys| fixed_places(keys.0).is_none()),
            "movablekeys",
        ),
    ];
    reply_words(reply, &flags);
    let places = spec.keys.iter().filter_map(|keys| fixed_places(keys.0));
    let (first, last, step) = places
        .reduce(|earlier, later| (earlier.0, later.1, later.2))
        .unwrap_or(match spec.name {
            // Cluster clients send these where their channels belong.
            "spublish" => (1, 1, 1),
            "migrate" => (3, 3, 1),
            "ssubscribe" | "sunsubscribe" => (1, -1, 1),
            _ => (0, 0, 0),
        });
    [first, last, step]
        .into_iter()
        .for_each(|number| reply.int(number));
    let categories = Vec::from_iter(CATEGORIES.iter().filter(|(_, has)| has(spec)));
    reply.set(categories.len());
    categories
        .iter()
        .for_each(|(name, _)| reply.simple(&format!("@{name}")));
    // No tips.
    reply.set(0);
    reply.set(spec.keys.len());
    spec.keys
        .iter()
        .for_each(|&keys| reply_key_spec(reply, spec, keys));
    reply.set(spec.subcommands().count());
    spec.subcommands()
        .for_each(|subcommand| reply_info(reply, subcommand));
}

pub fn info(names: Args<'_>, reply: &mut Reply) {
    let specs = chosen(names);
    reply.array(specs.len());
    for spec in specs {
        match spec {
            Some(spec) => reply_info(reply, spec),
            None => reply.null(),
        }
    }
}

fn reply_arguments(reply: &mut Reply, arguments: Hints) {
    reply.array(arguments.len());
    for argument in arguments {
        let extras = [
            argument.kind == "key",
            argument.token.is_some(),
            argument.flag.is_some(),
            !argument.parts.is_empty(),
        ];
        reply.map(2 + extras.into_iter().filter(|&has| has).count());
        for text in ["name", argument.name, "type", argument.kind] {
            reply.bulk(text);
        }
        if argument.kind == "key" {
            reply.bulk("key_spec_index");
            reply.count(argument.key_spec);
        }
        if let Some(token) = argument.token {
            reply.bulk("token");
            reply.bulk(token);
        }
        if let Some(flag) = argument.flag {
            reply.bulk("flags");
            reply.set(1);
            reply.simple(flag);
        }
        if !argument.parts.is_empty() {
            reply.bulk("arguments");
            reply_arguments(reply, argument.parts);
        }
    }
}

fn reply_docs(reply: &mut Reply, specs: &[&'static Spec]) {
    reply.map(specs.len());
    for spec in specs {
        let subcommands: Vec<_> = spec.subcommands().collect();
        reply.bulk(spec.name);
        let arguments = spec.hints;
        reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        ["summary", spec.summary, "group", spec.group]
            .iter()
            .for_each(|text| reply.bulk(text));
        if !arguments.is_empty() {
            reply.bulk("arguments");
            reply_arguments(reply, arguments);
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            reply_docs(reply, &subcommands);
        }
    }
}

pub fn docs(names: Args<'_>, reply: &mut Reply) {
    reply_docs(
        reply,
        &chosen(names).into_iter().flatten().collect::<Vec<_>>(),
    );
}

pub fn list(args: Args<'_>, reply: &mut Reply) -> Outcome {
    let mut specs: Vec<_> = COMMANDS.iter().collect();
    let mut options = Options::new(args.tail(2));
    if args.len() == 5 && options.take("filterby") {
        let wanted = args.at(4).to_ascii_lowercase();
        let is_in_category = |spec: &Spec| {
            CATEGORIES
                .iter()
                .any(|(name, has)| name.as_bytes() == wanted && has(spec))
        };
        match options.word().ok_or(Error::Syntax)?.get() {
            b"module" => specs.clear(),
            b"aclcat" => specs.retain(|spec| is_in_category(spec)),
            b"pattern" => specs.retain(|spec| Glob(&wanted).matches(spec.name.as_bytes())),
            _ => return Err(Error::Syntax),
        }
    } else {
        options.finish()?;
    }
    reply.bulk_array(&specs.iter().map(|spec| spec.name).collect::<Vec<_>>());
    Ok(())
}

pub fn get_keys(request: Args<'_>, reply: &mut Reply) -> Outcome {
    let spec =
        command::resolve(request).map_err(|_| Error::Invalid("Invalid command specified"))?;
    if spec.keys.is_empty() {
        return Err(Error::Invalid("The command has no key arguments"));
    }
    if !spec.accepts(request.len()) {
        return Err(Error::Invalid(
            "Invalid number of arguments specified for command",
        ));
    }
    let mut places = Vec::new();
    spec.each_key(request, 0, |key| places.push(key.index));
    let is_needed = |keys: &&KeySpec| {
        !matches!(
            keys.0,
            Find::GeoDestination { .. } | Find::SortDestination(_)
        ) && !spec.flags.contains(Flags::SCRIPT)
    };
    if places.len() < spec.keys.iter().filter(is_needed).count() {
        return Err(Error::Invalid("Invalid arguments specified for command"));
    }
    // MOVE has one name in two databases.
    places.dedup();
    reply.array(places.len());
    places.iter().for_each(|&at| reply.bulk(request.at(at)));
    Ok(())
}

pub fn help(name: &[u8], reply: &mut Reply) {
    let subcommands: Vec<_> = command::find(name)
        .into_iter()
        .flat_map(Spec::subcommands)
        .collect();
    reply.array(subcommands.len() * 2);
    for subcommand in subcommands {
        reply.simple(&subcommand.name.replace('|', " ").to_uppercase());
        reply.simple(&format!("    {}", subcommand.summary));
    }
}
