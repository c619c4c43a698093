//! A member's neighbours, and the scores at quantiles.

use super::range::End;
use crate::command::budget::cost;
use crate::command::parse::{at_least, score};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::Reader;

pub fn zaround(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let before = at_least(0, call.args.at(3), Error::NotPositive)?;
    let after = at_least(0, call.args.at(4), Error::NotPositive)?;
    let (mut from, mut with_scores) = (End::Min, false);
    let mut options = call.options(5);
    while let Some(word) = options.word() {
        match word.get() {
            b"rev" => from = End::Max,
            b"withscores" => with_scores = true,
            _ => return Err(Error::Syntax),
        }
    }
    let found = reader
        .sorted_set(call.key())?
        .and_then(|set| Some((set, set.rank(call.args.at(2))?.0)));
    let Some((set, rank)) = found else {
        call.reply.null_array();
        return Ok(());
    };
    let rank = from.rank_from(rank, set.len());
    let first = rank.saturating_sub(before);
    let ranks = from.skip(
        from.take(0..set.len(), after.saturating_add(rank + 1)),
        first,
    );
    call.afford(ranks.len(), cost::READ)?;
    call.reply.array(2);
    call.reply.count(first);
    from.reply(call.reply, set, ranks, with_scores);
    Ok(())
}

pub fn zquantile(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let parse = |arg| match score(arg)?.get() {
        quantile @ 0.0..=1.0 => Ok(quantile),
        _ => Err(Error::Invalid(
            "quantile is out of range, must be between 0 and 1",
        )),
    };
    let quantiles: Vec<f64> = call
        .args
        .tail(2)
        .iter()
        .map(parse)
        .collect::<Result<_, _>>()?;
    let Some(set) = reader.sorted_set(call.key())? else {
        call.reply.null_array();
        return Ok(());
    };
    call.reply.array(quantiles.len());
    for quantile in quantiles {
        call.reply
            .double(set.at(nearest_rank(quantile, set.len())).1.get());
    }
    Ok(())
}

/// `max(ceil(quantile × len) − 1, 0)`.
fn nearest_rank(quantile: f64, len: usize) -> usize {
    let rank = ((quantile * len as f64).ceil() as usize).saturating_sub(1);
    // In floats, 0.07 × 100 is just above 7. Dividing back gives the decimal that was written.
    rank - usize::from(rank > 0 && rank as f64 / len as f64 >= quantile)
}
