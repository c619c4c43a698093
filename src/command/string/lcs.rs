//! LCS: the longest common subsequence of two strings.

use crate::collections::ByteString;
use crate::command::{Call, Error, Outcome, int};
use crate::keyspace::Reader;

const CELLS_PER_UNIT: usize = 16;

/// A stretch that both strings have: where it starts in each, and its length.
type Match = ([usize; 2], usize);

/// The last comes first.
fn matches(first: &[u8], second: &[u8]) -> Vec<Match> {
    let width = second.len() + 1;
    let mut lengths = vec![0_u32; (first.len() + 1) * width];
    for (row, &byte) in first.iter().enumerate() {
        let (above, here) = lengths[row * width..].split_at_mut(width);
        for (at, &other) in second.iter().enumerate() {
            here[at + 1] = if byte == other {
                above[at] + 1
            } else {
                above[at + 1].max(here[at])
            };
        }
    }
    let (mut row, mut column, mut found) = (first.len(), second.len(), Vec::<Match>::new());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let len = found
                .pop_if(|(starts, _)| *starts == [row, column])
                .map_or(0, |(_, len)| len);
            (row, column) = (row - 1, column - 1);
            found.push(([row, column], len + 1));
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    found
}

pub fn lcs(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let empty = ByteString::default();
    let string = |at| match reader.string(call.args.at(at)) {
        Ok(string) => Ok(string.unwrap_or(&empty)),
        Err(_) => Err(Error::Invalid(
            "The specified keys must contain string values",
        )),
    };
    let (first, second, mut options) = (string(1)?, string(2)?, call.options(3));
    let (mut gives_len, mut gives_places, mut with_match_len, mut min_len) =
        (false, false, false, 0);
    while let Some(word) = options.word() {
        match word.get() {
            b"len" => gives_len = true,
            b"idx" => gives_places = true,
            b"withmatchlen" => with_match_len = true,
            b"minmatchlen" => min_len = int(options.value()?)?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if gives_len && gives_places {
        return Err(Error::Invalid(
            "If you want both the length and indexes, please just use IDX.",
        ));
    }
    let cells = (first.len() + 1).saturating_mul(second.len() + 1);
    if cells > call.max_string_bytes() / size_of::<u32>() {
        return Err(Error::Invalid(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    call.afford(cells / CELLS_PER_UNIT, 1)?;
    let (first, reply) = (first.whole(), &mut *call.reply);
    let mut found = matches(&first, &second.whole());
    let total = found.iter().map(|(_, len)| len).sum();
    if gives_len {
        reply.count(total);
    } else if gives_places {
        found.retain(|&(_, len)| len >= min_len);
        reply.map(2);
        reply.bulk("matches");
        reply.array(found.len());
        for (starts, len) in found {
            reply.array(2 + usize::from(with_match_len));
            for start in starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + len - 1);
            }
            with_match_len.then(|| reply.count(len));
        }
        reply.bulk("len");
        reply.count(total);
    } else {
        reply.bulk_of(
            total,
            found
                .iter()
                .rev()
                .map(|&([start, _], len)| &first[start..start + len]),
        );
    }
    Ok(())
}
