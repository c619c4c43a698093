//! There are no functions. These commands say so, as `redis-cli --cluster add-node` copies them
//! from node to node.

use super::{Call, Error, Outcome};
use crate::keyspace::Reader;
use crate::storage::empty_payload;

pub fn list(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.array(0);
    Ok(())
}

pub fn dump(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.bulk(empty_payload());
    Ok(())
}

pub fn restore(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    if call.args.at(2).len() != empty_payload().len() {
        return Err(Error::Invalid(
            "functions are not implemented, so only a payload with none can be restored",
        ));
    }
    call.reply.ok();
    Ok(())
}
