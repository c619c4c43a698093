//! What becomes of an entry that consumer groups still refer to, when it is to be removed.

use super::groups::GroupEditor;
use crate::collections::{Stream, StreamId};
use crate::command::{Call, Outcome, cost};
use crate::keyspace::{Editor, Name};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum References {
    /// KEEPREF: the entry goes, and stays pending.
    #[default]
    Keep,
    /// DELREF: it is no longer pending either.
    Delete,
    /// ACKED: the entry stays.
    Respect,
}

impl References {
    pub fn named(word: &[u8]) -> Option<Self> {
        Some(match word {
            b"keepref" => Self::Keep,
            b"delref" => Self::Delete,
            b"acked" => Self::Respect,
            _ => return None,
        })
    }

    /// Pays for looking each of `count` entries up in every group.
    pub fn afford(self, call: &mut Call<'_>, stream: &Stream, count: usize) -> Outcome {
        let groups = if self == Self::Keep {
            0
        } else {
            stream.groups().len()
        };
        call.afford(count.saturating_mul(groups + 1), 2 * cost::CHANGE)
    }

    /// Readies an entry for its removal. Returns false if it must stay.
    pub fn release(self, editor: &mut Editor<'_>, id: StreamId) -> bool {
        let Ok(stream) = editor.stream() else {
            return false;
        };
        match self {
            Self::Keep => true,
            Self::Respect => !stream.is_referenced(id),
            Self::Delete => {
                let holders = stream
                    .groups()
                    .iter()
                    .filter(|group| group.pending(id).is_some());
                for name in Vec::from_iter(holders.map(|group| Name::from(group.name()))) {
                    GroupEditor {
                        editor,
                        name: &name,
                    }
                    .acknowledge(id);
                }
                true
            }
        }
    }
}
