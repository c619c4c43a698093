//! SLOWLOG GET.

use crate::command::{Error, Outcome};
use crate::resp::{Args, Reply, parse_int};
use crate::telemetry::Slowlog;

pub fn get(slowlog: &Slowlog, args: Args<'_>, reply: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(Error::extra_arguments(args));
    }
    let count = args
        .get(2)
        .map_or(Some(10), parse_int)
        .filter(|&count| count >= -1);
    let count = count.ok_or(Error::Invalid(
        "count should be greater than or equal to -1",
    ))?;
    let commands = slowlog.newest(count.try_into().unwrap_or(usize::MAX));
    reply.array(commands.len());
    for command in commands {
        reply.array(6);
        reply.int(command.id as i64);
        reply.int(command.unix_seconds as i64);
        reply.int(command.duration.as_micros() as i64);
        reply.bulk_array(&command.args);
        reply.bulk(command.client_address);
        reply.bulk(command.client_name);
    }
    Ok(())
}
