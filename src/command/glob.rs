//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.
//!
//! Only the latest star is ever retried, so a match takes at most pattern × text steps however
//! many stars there are.

use super::budget::cost;
use super::{Call, Error, Outcome};

/// Pattern steps in a unit of work.
const STEPS_PER_UNIT: usize = 64;
/// The most steps that one name may take, so that no pattern holds a thread for long.
const MAX_STEPS: usize = 1 << 30;

/// Asks for the work of matching one name against patterns that take `steps` together.
pub(super) fn afford_matching(call: &mut Call<'_>, patterns: usize, steps: usize) -> Outcome {
    if steps > MAX_STEPS {
        return Err(Error::Invalid(
            "pattern is too long to match against names this long",
        ));
    }
    call.afford(1, patterns * cost::READ + steps / STEPS_PER_UNIT)
}

#[derive(Clone, Copy)]
pub struct Glob<'a>(pub &'a [u8]);

impl Glob<'_> {
    /// An upper bound on the steps that matching `text` takes.
    pub fn steps(self, text: &[u8]) -> usize {
        self.0.len().saturating_mul(text.len().max(1))
    }

    pub fn matches(self, text: &[u8]) -> bool {
        // Redis takes a lone star as "no filter"; no other pattern but "" matches the empty text.
        if self.0 == b"*" || text.is_empty() {
            return self.0 == b"*" || self.0.is_empty();
        }
        let (mut pattern, mut text) = (self.0, text);
        let mut retry = None;
        while let Some((&byte, after)) = text.split_first() {
            if let [b'*', rest @ ..] = pattern {
                pattern = rest;
                retry = Some((rest, text));
            } else if let Some(rest) = match_one(pattern, byte) {
                (pattern, text) = (rest, after);
            } else if let Some((rest, [_, later @ ..])) = retry {
                (pattern, text) = (rest, later);
                retry = Some((rest, later));
            } else {
                return false;
            }
        }
        pattern.iter().all(|&byte| byte == b'*')
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn match_class(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found == wanted).then_some(rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::Glob;

    #[test]
    fn patterns_match_as_in_redis() {
        let matches = |pattern: &str, text: &str| Glob(pattern.as_bytes()).matches(text.as_bytes());
        for (pattern, text) in [
            ("h?l*o", "hello"),
            ("*[c-a]", "xb"),
            ("[^a]*", "b"),
            ("a\\*", "a*"),
            ("[a", "a"),
            ("*", ""),
            ("a\\", "a\\"),
        ] {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [
            ("h?o", "ho"),
            ("[^a]", "a"),
            ("a\\*", "ab"),
            ("[]", "a"),
            ("**", ""),
            ("a*b", "abc"),
        ] {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
        assert!(!matches(&("a*".repeat(200) + "b"), &"a".repeat(2000)));
    }
}
