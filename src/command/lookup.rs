//! From a request's name to its row of the table.

use std::sync::LazyLock;

use super::{COMMANDS, Error, Handler, SessionCommand, Spec, Word};
use crate::resp::Args;

const GUESS_SLOTS: usize = 2048;

static BY_NAME: LazyLock<foldhash::HashMap<&'static [u8], &'static Spec>> = LazyLock::new(|| {
    COMMANDS
        .iter()
        .map(|spec| (spec.name.as_bytes(), spec))
        .collect()
});

/// A few of a name's letters nearly always tell its row, in less time than hashing it takes.
#[inline]
fn guess_at(name: &[u8]) -> usize {
    let letter = |at: usize| usize::from(name.get(at).map_or(0, |letter| letter | 0x20));
    let letters = [0, 1, name.len() / 2, name.len().wrapping_sub(1)].map(letter);
    letters
        .iter()
        .fold(name.len(), |sum, letter| sum * 31 + letter)
        % GUESS_SLOTS
}

/// Of rows that share a slot, the first has it.
static GUESSES: LazyLock<Vec<Option<&'static Spec>>> = LazyLock::new(|| {
    let is_all_letters = |spec: &&Spec| spec.name.bytes().all(|byte| byte.is_ascii_lowercase());
    let mut guesses = vec![None; GUESS_SLOTS];
    for spec in COMMANDS.iter().filter(is_all_letters) {
        guesses[guess_at(spec.name.as_bytes())].get_or_insert(spec);
    }
    guesses
});

/// Whether `name` is these lower-case letters in any case, compared as two overlapping words.
#[inline]
fn is_spelled(name: &[u8], letters: &[u8]) -> bool {
    #[inline]
    fn has_same_ends<const N: usize>(name: &[u8], letters: &[u8]) -> bool {
        let lowered = |word: Option<&[u8; N]>| word.map(|word| word.map(|byte| byte | 0x20));
        lowered(name.first_chunk()) == letters.first_chunk().copied()
            && lowered(name.last_chunk()) == letters.last_chunk().copied()
    }
    name.len() == letters.len()
        && match name.len() {
            2..4 => has_same_ends::<2>(name, letters),
            4..8 => has_same_ends::<4>(name, letters),
            8..=16 => has_same_ends::<8>(name, letters),
            _ => name.eq_ignore_ascii_case(letters),
        }
}

/// A row by its full name, such as `zadd` or `client|list`, in any case.
pub fn find(name: &[u8]) -> Option<&'static Spec> {
    BY_NAME.get(&name.to_ascii_lowercase()[..]).copied()
}

/// The row for a request of one or more arguments. Its arity is still to be checked.
#[inline]
pub fn resolve(args: Args<'_>) -> Result<&'static Spec, Error> {
    let name = args.at(0);
    let spec = GUESSES[guess_at(name)]
        .filter(|guess| is_spelled(name, guess.name.as_bytes()))
        .or_else(|| BY_NAME.get(Word::new(name).get()).copied())
        .ok_or_else(|| Error::unknown_command(args))?;
    match spec.handler {
        Handler::Container | Handler::Session(SessionCommand::Command) if args.len() > 1 => find(
            &[spec.name.as_bytes(), b"|", Word::new(args.at(1)).get()].concat(),
        )
        .ok_or_else(|| {
            let help = format!("'. Try {} HELP.", spec.name.to_uppercase());
            Error::quoting("unknown subcommand '", args.at(1), &help)
        }),
        _ if spec.is_subcommand() => Err(Error::unknown_command(args)),
        _ => Ok(spec),
    }
}

impl Spec {
    pub fn subcommands(&self) -> impl Iterator<Item = &'static Spec> + Clone {
        let name = self.name;
        COMMANDS.iter().filter(move |row| {
            row.name
                .split_once('|')
                .is_some_and(|(parent, _)| parent == name)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn name_matches_in_any_case_and_in_no_other_spelling() {
        let alphabet = b"abcdefghijklmnopqrst";
        for letters in (1..=alphabet.len()).map(|len| &alphabet[..len]) {
            for (at, byte) in
                (0..letters.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)))
            {
                let mut name = letters.to_vec();
                name[at] = byte;
                assert_eq!(
                    is_spelled(&name, letters),
                    name.eq_ignore_ascii_case(letters)
                );
            }
        }
    }
}
