//! Removing, renaming, copying and moving keys, one by one or a database at a time.

use super::inspect::usage_of;
use crate::command::key_spec::parse_copy;
use crate::command::parse::parse_db;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{DATABASES, Db, Event, Key, View};
use crate::resp::parse_int;

pub fn del(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.count(
        call.args
            .tail(1)
            .iter()
            .filter(|key| view.remove(key))
            .count(),
    );
    Ok(())
}

/// Both modes do the same: the keys are gone at once, and freed in the background.
fn flush(view: &mut View<'_>, call: &mut Call<'_>, databases: impl Iterator<Item = Db>) -> Outcome {
    let mut options = call.options(1);
    let _ = options.take("sync") || options.take("async");
    options.finish()?;
    // Those who watch or await a key hear that it has gone.
    let mut removed = call.host.keys_of_interest();
    removed.retain(|key| view.store.get(key.key()).is_some());
    databases.for_each(|db| view.select(db).flush());
    removed.retain(|key| view.store.get(key.key()).is_none());
    removed.iter().for_each(|key| view.journal.touch(key.key()));
    call.reply.ok();
    Ok(())
}

pub fn flushdb(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    flush(view, call, std::iter::once(view.db))
}

pub fn flushall(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    flush(view, call, 0..DATABASES as Db)
}

/// Removes the command's first key, whose usage passes to its copy.
fn remove_moved(
    view: &mut View<'_>,
    call: &Call<'_>,
    copy: Key<'_>,
    [from, to]: [&'static str; 2],
) {
    if let Some(usage) = usage_of(view.reader(), call, call.key()) {
        view.store.set_usage(copy, usage);
    }
    view.remove_as(Event::generic(from), call.key());
    view.select(copy.db).notify(Event::generic(to), copy.name);
}

/// Returns whether the key moved.
fn move_key(view: &mut View<'_>, call: &Call<'_>, replaces: bool) -> Result<bool, Error> {
    let (source, destination) = (call.key(), call.args.at(2));
    view.reader().entry(source).ok_or(Error::NoSuchKey)?;
    let moves = source != destination && (replaces || view.reader().entry(destination).is_none());
    if moves {
        if view.reader().entry(destination).is_some() {
            // As in Redis, a key that replaces another in this way counts as new.
            view.notify(Event::NEW, destination);
        }
        view.copy(Key::new(view.db, source), destination);
        remove_moved(
            view,
            call,
            Key::new(view.db, destination),
            ["rename_from", "rename_to"],
        );
    }
    Ok(moves)
}

pub fn rename(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    move_key(view, call, true)?;
    call.reply.ok();
    Ok(())
}

pub fn renamenx(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let moved = move_key(view, call, false)?;
    call.reply.flag(moved);
    Ok(())
}

pub fn copy(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (db, replaces) = parse_copy(call.args)?;
    let (source, destination) = (
        Key::new(view.db, call.key()),
        Key::new(db.unwrap_or(view.db), call.args.at(2)),
    );
    let copies = copy_key(view, source, destination, replaces)?;
    call.reply.flag(copies);
    Ok(())
}

/// Returns whether it has copied.
fn copy_key(
    view: &mut View<'_>,
    source: Key<'_>,
    destination: Key<'_>,
    replaces: bool,
) -> Result<bool, Error> {
    if source == destination {
        return Err(Error::Invalid(
            "source and destination objects are the same",
        ));
    }
    let copies =
        view.store.get(source).is_some() && (replaces || view.store.get(destination).is_none());
    if copies {
        view.select(destination.db).copy(source, destination.name);
    }
    Ok(copies)
}

pub fn move_to_db(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let [source, destination] =
        [view.db, parse_db(call.args.at(2))?].map(|db| Key::new(db, call.key()));
    let moves = copy_key(view, source, destination, false)?;
    if moves {
        remove_moved(view, call, destination, ["move_from", "move_to"]);
    }
    call.reply.flag(moves);
    Ok(())
}

pub fn swapdb(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    for (at, error) in [
        (1, "invalid first DB index"),
        (2, "invalid second DB index"),
    ] {
        let index = parse_int(call.args.at(at)).and_then(|index| i32::try_from(index).ok());
        index.ok_or(Error::Invalid(error))?;
    }
    let both = [parse_db(call.args.at(1))?, parse_db(call.args.at(2))?];
    call.reply.ok();
    if both[0] == both[1] {
        return Ok(());
    }
    // To those who watch or await a name, it changes if either database has it.
    let mut changed = call.host.keys_of_interest();
    changed.retain(|key| {
        let Key { db, name, .. } = key.key();
        let mut is_in = |db| {
            view.select(db).reap(name);
            view.store.get(Key::new(db, name)).is_some()
        };
        both.contains(&db) && (is_in(both[0]) | is_in(both[1]))
    });
    view.select(both[0]).swap_with(both[1]);
    changed.iter().for_each(|key| view.journal.touch(key.key()));
    Ok(())
}
