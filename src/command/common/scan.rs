//! Cursors over members, and the options that they share with SCAN.
//!
//! A cursor is a place in hash order, which no change to the collection moves. So whatever is
//! there from the start of a scan to its end is returned. It is returned once, unless a set of
//! integers changes its form meanwhile.

use crate::command::glob::afford_matching;
use crate::command::parse::{Options, int};
use crate::command::{Call, Error, Glob, Outcome};
use crate::resp::Args;

pub struct Filter<'a> {
    pub count: usize,
    pattern: Option<Glob<'a>>,
    pub type_name: Option<&'a [u8]>,
    pub with_values: bool,
}

impl<'a> Filter<'a> {
    pub fn matching(pattern: &'a [u8]) -> Self {
        Self {
            count: usize::MAX,
            pattern: Some(Glob(pattern)),
            type_name: None,
            with_values: true,
        }
    }

    pub fn parse(args: Args<'a>, first: usize) -> Result<Self, Error> {
        let is_of_keys = first == 2;
        let mut filter = Self {
            count: 10,
            pattern: None,
            type_name: None,
            with_values: true,
        };
        let mut options = Options::new(args.tail(first));
        while let Some(word) = options.word() {
            match word.get() {
                b"count" => filter.count = int(options.value()?)?.max(0) as usize,
                b"match" => filter.pattern = Some(Glob(options.value()?)),
                b"type" if is_of_keys => filter.type_name = Some(options.value()?),
                b"novalues" if args.at(0).eq_ignore_ascii_case(b"hscan") => {
                    filter.with_values = false
                }
                b"noscores" if args.at(0).eq_ignore_ascii_case(b"zscan") => {
                    filter.with_values = false
                }
                b"noscores" => {
                    return Err(Error::Invalid("NOSCORES option can only be used in ZSCAN"));
                }
                b"novalues" => {
                    return Err(Error::Invalid("NOVALUES option can only be used in HSCAN"));
                }
                _ => return Err(Error::Syntax),
            }
            if filter.count == 0 {
                return Err(Error::Syntax);
            }
        }
        Ok(filter)
    }

    /// Adds the `items` whose names match to `found`.
    pub fn select<N: AsRef<[u8]>, T>(
        &self,
        call: &mut Call<'_>,
        items: impl Iterator<Item = (N, T)>,
        found: &mut Vec<(N, T)>,
    ) -> Outcome {
        for (name, item) in items {
            let steps = self
                .pattern
                .map_or(0, |pattern| pattern.steps(name.as_ref()));
            afford_matching(call, 1, steps)?;
            if self
                .pattern
                .is_none_or(|pattern| pattern.matches(name.as_ref()))
            {
                found.push((name, item));
            }
        }
        Ok(())
    }
}

pub fn parse_cursor(arg: &[u8]) -> Result<u64, Error> {
    str::from_utf8(arg)
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or(Error::Invalid("invalid cursor"))
}

pub fn reply_cursor(call: &mut Call<'_>, cursor: u64) {
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(cursor));
}
