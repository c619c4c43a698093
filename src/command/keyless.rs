//! Commands that need neither a key nor the session, and so can run inside a transaction.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Call, Error, Outcome};
use crate::keyspace::Reader;

pub fn ping(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    match call.args.len() {
        1 => call.reply.simple("PONG"),
        2 => call.reply.bulk(call.args.at(1)),
        _ => return Err(Error::Arity(call.name)),
    }
    Ok(())
}

pub fn echo(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.bulk(call.args.at(1));
    Ok(())
}

pub fn time(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    call.reply
        .bulk_array(&[now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}
