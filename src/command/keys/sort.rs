//! SORT, whose BY and GET patterns name further keys.

use std::ops::Range;

use super::sort_pattern::{Found, Pattern};
use crate::collections::Member;
use crate::command::budget::cost;
use crate::command::parse::int;
use crate::command::{Budget, Call, Error, Flags, Options, Outcome, Spec};
use crate::keyspace::{Name, Reader, Value, View, WrongType};
use crate::resp::{Args, parse_float, until_nul};

/// For an element's place in the order, and for each key that it names.
const ELEMENT_COST: usize = 8;

struct Sort<'a> {
    source: &'a [u8],
    by: Pattern<'a>,
    gets: Vec<Pattern<'a>>,
    is_descending: bool,
    is_alpha: bool,
    offset: usize,
    count: usize,
    /// The index of the argument after STORE.
    destination: Option<usize>,
    is_in_script: bool,
}

impl<'a> Sort<'a> {
    fn parse(args: Args<'a>, may_store: bool, is_in_script: bool) -> Result<Self, Error> {
        let mut sort = Self {
            source: args.at(1),
            by: Pattern::Element,
            gets: Vec::new(),
            is_descending: false,
            is_alpha: false,
            offset: 0,
            count: usize::MAX,
            destination: None,
            is_in_script,
        };
        let (mut options, mut is_unsorted) = (Options::new(args.tail(2)), false);
        while let Some(word) = options.word() {
            match word.get() {
                order @ (b"asc" | b"desc") => sort.is_descending = order == b"desc",
                b"alpha" => sort.is_alpha = true,
                b"limit" => {
                    let (offset, count) = (options.value()?, options.value()?);
                    sort.offset = int(offset)?.try_into().unwrap_or(0);
                    sort.count = int(count)?.try_into().unwrap_or(usize::MAX);
                }
                b"store" if may_store => {
                    sort.destination = Some(args.len() - options.rest().len());
                    options.value()?;
                }
                b"by" => {
                    sort.by = Pattern::parse(options.value()?);
                    is_unsorted |= !matches!(sort.by, Pattern::Key { .. });
                }
                b"get" => sort.gets.push(Pattern::parse(options.value()?)),
                _ => return Err(Error::Syntax),
            }
        }
        if is_unsorted {
            sort.by = Pattern::Nothing;
        }
        if sort.gets.is_empty() {
            sort.gets.push(Pattern::Element);
        }
        Ok(sort)
    }

    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }

    /// The elements to sort, or if they are in order already, only those of the result.
    fn elements<'v>(
        &mut self,
        reader: Reader<'v>,
        budget: &mut Budget,
    ) -> Result<Vec<Member<'v>>, Error> {
        let Some(value) = reader.value(self.source) else {
            return Ok(Vec::new());
        };
        if matches!(self.by, Pattern::Nothing) && value.as_set().is_ok() {
            // What is or may be stored must not depend on how the set happens to be laid out.
            if self.destination.is_some() || self.is_in_script {
                (self.by, self.is_alpha) = (Pattern::Element, true);
            } else {
                self.is_descending = false;
            }
        }
        let (len, is_sorted) = (value.size(), matches!(self.by, Pattern::Nothing));
        let mut span = if is_sorted { self.window(len) } else { 0..len };
        let is_reversed = is_sorted && self.is_descending;
        if is_reversed {
            span = len - span.end..len - span.start;
        }
        budget.spend(
            span.len()
                .saturating_mul(ELEMENT_COST * (1 + self.gets.len())),
        )?;
        let mut elements: Vec<_> = match value.plain() {
            Value::List(list) => list.range(span).collect(),
            Value::Set(set) => set.range(span).collect(),
            Value::SortedSet(set) => set.range(span).map(|(member, _)| member).collect(),
            _ => return Err(WrongType.into()),
        };
        if is_reversed {
            elements.reverse();
        }
        Ok(elements)
    }

    /// Copies of the elements, once the work of putting each into each of `patterns` is paid for.
    fn elements_to_name(
        &mut self,
        patterns: &[Pattern<'_>],
        reader: Reader<'_>,
        budget: &mut Budget,
    ) -> Result<Vec<Name>, Error> {
        let elements = match self.elements(reader, budget) {
            Err(Error::Heavy) => return Err(Error::Heavy),
            other => other.unwrap_or_default(),
        };
        let fixed_bytes: usize = patterns.iter().map(|pattern| pattern.fixed_bytes()).sum();
        let copy = |element: &Member<'_>| {
            let name_bytes = fixed_bytes + patterns.len() * element.len();
            budget.spend(name_bytes / cost::BYTES_PER_UNIT)?;
            Ok(Name::from(&**element))
        };
        elements.iter().map(copy).collect()
    }

    fn order<'v, W: PartialOrd>(
        &self,
        elements: Vec<Member<'v>>,
        refuses_ties: bool,
        mut weigh: impl FnMut(Member<'v>) -> Result<W, Error>,
    ) -> Result<Vec<Member<'v>>, Error> {
        let weighed = elements
            .into_iter()
            .map(|element| Ok((weigh(element)?, element)));
        let mut weighed = weighed.collect::<Result<Vec<_>, Error>>()?;
        weighed.sort_unstable_by(|a, b| {
            let (a, b) = if self.is_descending { (b, a) } else { (a, b) };
            let by_weight = a.0.partial_cmp(&b.0).expect("no weight is NaN");
            by_weight.then_with(|| (*a.1).cmp(&*b.1))
        });
        let is_tie = |pair: &[(W, Member<'_>)]| pair[0].0 == pair[1].0 && *pair[0].1 != *pair[1].1;
        if refuses_ties && weighed.windows(2).any(is_tie) {
            return Err(Error::Invalid(
                "ALPHA has no certain result where weights are equal",
            ));
        }
        let window = self.window(weighed.len());
        Ok(weighed.drain(window).map(|(_, element)| element).collect())
    }

    fn run(&mut self, reader: Reader<'_>, call: &mut Call<'_>) -> Result<Vec<Option<Name>>, Error> {
        let (mut elements, by) = (self.elements(reader, call.budget)?, self.by);
        if !matches!(by, Pattern::Nothing) {
            let mut look_up = |own| by.look_up(reader, own, call.budget);
            elements = if self.is_alpha {
                self.order(elements, call.is_replayed, look_up)?
            } else {
                self.order(elements, false, |own| {
                    weight(look_up(own)?.as_ref().map(Found::whole).as_deref())
                })?
            };
        }
        let (mut results, mut bytes) = (Vec::new(), 0);
        for element in elements {
            for pattern in &self.gets {
                let result = pattern.look_up(reader, element, call.budget)?;
                bytes += result.map_or(0, |own| own.size_bytes()) + size_of::<Name>();
                if bytes > call.host.max_string_bytes() {
                    return Err(Error::Invalid(
                        "the result is larger than proto-max-bulk-len",
                    ));
                }
                results.push(result.map(|own| Name::from(&*own.whole())));
            }
        }
        Ok(results)
    }
}

fn weight(text: Option<&[u8]>) -> Result<f64, Error> {
    match text.map(until_nul) {
        None | Some([]) => Ok(0.0),
        Some(text) => parse_float(text.trim_ascii_start()).ok_or(Error::Invalid(
            "One or more scores can't be converted into double",
        )),
    }
}

/// The argument that names SORT's destination, if there is one.
pub fn destination(args: Args<'_>) -> Range<usize> {
    let at = Sort::parse(args, true, false)
        .ok()
        .and_then(|sort| sort.destination);
    at.map_or(0..0, |at| at..at + 1)
}

/// For a SORT: the first of BY and GET that has a pattern for keys which `is_wanted`.
#[inline]
pub fn pattern_option(
    spec: &Spec,
    args: Args<'_>,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Option<&'static str> {
    (spec.flags & (Flags::FINDS_KEYS | Flags::SCRIPT) == Flags::FINDS_KEYS).then_some(())?;
    let mut options = Options::new(args.tail(2));
    while let Some(word) = options.word() {
        let name = match word.get() {
            b"by" => "BY",
            b"get" => "GET",
            b"store" => options.value().map(|_| "").ok()?,
            _ => "",
        };
        if !name.is_empty()
            && options
                .value()
                .is_ok_and(|pattern| pattern.contains(&b'*') && is_wanted(pattern))
        {
            return Some(name);
        }
    }
    None
}

/// The keys that a SORT will read besides its source, which must be at hand. The only error is
/// [`Error::Heavy`]: any other is left for the command to give.
pub fn further_keys<'a>(
    spec: &Spec,
    reader: Reader<'_>,
    args: Args<'a>,
    is_in_script: bool,
    budget: &mut Budget,
) -> Result<impl Iterator<Item = Vec<u8>> + use<'a>, Error> {
    let (mut patterns, mut elements) = (Vec::new(), Vec::new());
    if let Ok(mut sort) = Sort::parse(args, spec.name == "sort", is_in_script) {
        patterns = [&[sort.by][..], &sort.gets].concat();
        patterns.retain(|pattern| matches!(pattern, Pattern::Key { .. }));
        if !patterns.is_empty() {
            elements = sort.elements_to_name(&patterns, reader, budget)?;
        }
    }
    // One at a time: together, the names may be far larger than the request and the source.
    let pairs = 0..patterns.len() * elements.len();
    Ok(pairs
        .filter_map(move |at| patterns[at / elements.len()].key(&elements[at % elements.len()])))
}

fn reply(call: &mut Call<'_>, results: &[Option<Name>]) {
    call.reply.array(results.len());
    results
        .iter()
        .for_each(|result| call.reply.bulk_or_null(result.as_ref()));
}

pub fn sort_ro(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let results = Sort::parse(call.args, false, call.is_in_script)?.run(reader, call)?;
    reply(call, &results);
    Ok(())
}

pub fn sort(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let mut sort = Sort::parse(call.args, true, call.is_in_script)?;
    let results = sort.run(view.reader(), call)?;
    let Some(destination) = sort.destination else {
        reply(call, &results);
        return Ok(());
    };
    let list = results
        .iter()
        .map(|result| result.as_deref().unwrap_or_default());
    view.put(call.args.at(destination), Value::List(list.collect()), None);
    call.reply.count(results.len());
    Ok(())
}
