//! The scripts of a batch. They are looked up as they join it, in the order of the pipeline, so an
//! EVALSHA finds the script of an EVAL before it whichever runs first.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::commands::Command;
use crate::command::{Error, Flags, Outcome};
use crate::scripting::{Script, ScriptFlags};

#[derive(Clone)]
pub struct ScriptCall {
    /// Or the command's reply.
    pub script: Result<Arc<Script>, Error>,
    /// The script's own, and those that the command adds.
    pub flags: ScriptFlags,
    /// The reply to its writes, if they are refused.
    pub may_write: Outcome,
}

impl Batch {
    /// Shows `look_up` each command of the last unit. It must answer for those that run a script.
    pub fn find_scripts(&mut self, mut look_up: impl FnMut(Command<'_>) -> Option<ScriptCall>) {
        let Some(unit) = self.units.last_mut() else {
            return;
        };
        unit.flags -= Flags::MAY_WRITE;
        for index in unit.commands.clone() {
            if let Some(call) = look_up(self.commands.get(index)) {
                if call.script.is_ok() && !call.flags.contains(ScriptFlags::NO_WRITES) {
                    unit.flags |= Flags::MAY_WRITE;
                }
                let script = call.script.as_ref();
                self.crosses_shards |= script.is_ok_and(|own| own.crosses_shards.load(Relaxed));
                self.scripts.push((index, call));
            }
        }
    }

    pub fn script_call(&self, command: usize) -> &ScriptCall {
        let at = self.scripts.binary_search_by_key(&command, |&(own, _)| own);
        &self.scripts[at.expect("each script is looked up as it joins")].1
    }
}
