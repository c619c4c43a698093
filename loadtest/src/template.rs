//! Turns command templates into RESP. Numbers have 12 digits, as in redis-benchmark,
//! except those that stand for a whole argument.
//!
//! | field | value |
//! |---|---|
//! | `{r}` | a new random number below the range |
//! | `{k}` | the subject: a key's or member's index in a fill, one random number for a whole script in traffic |
//! | `{n}` | a number that rises by one with each member or script |
//! | `{time}` | a millisecond timestamp that rises with `{n}` |
//! | `{half}` | the subject plus half the range |
//! | `{most}` | the subject, counted over the numbers that 10 does not divide |
//! | `{uuid}`, `{short}`, `{kib}` | the subject's 36-byte id, its first 14 bytes, or it padded to 1 KiB |
//! | `{blob}` | the subject's id, padded to 200 bytes |
//! | `{tenth}` | the subject times 10, which is what `{most}` leaves out |
//! | `{ago}` | `{time}` less ten times the range |
//! | `{player}`, `{anyone}`, `{event}` | 14 random-looking hex digits that stand for the subject, for `{r}` and for `{n}` |
//! | `{hot}` | the `{player}` of one number for a whole script: the first thousandth of the range gets a tenth of them |
//! | `{among400}` | the `{player}` of a new random number below 400 |
//! | `{score}`, `{points}` | a whole argument: a random number with two decimals, below 100,000 and below 100 |
//! | `{skewed}` | a whole argument: a number from 10 on, with two decimals, of which a tenth are above 100, a hundredth above 1,000, and so on |
//! | `{whole}` | a whole argument: a random integer below 10 million, whatever the range |
//! | `{degrees}` | a whole argument: a random number below 0.5, with six decimals |
//! | `{id}`, `{sparse}` | a whole argument: the subject as a plain integer from 1, and one about 16 times that |
//! | `{#tag}` | the hash tag `{tag}` |
//! | `name:{..30}` | 30 arguments: `name:{k}` for each subject below 30 |

use anyhow::{Context, Result, bail};
use fastrand::Rng;

const FIRST_TIMESTAMP_MS: u64 = 1_700_000_000_000;
const HEX_DIGITS: usize = 14;

/// What the fields draw on. The same seed gives every server the same bytes.
pub struct Values {
    rng: Rng,
    range: u64,
    pub subject: u64,
    pub sequence: u64,
    /// What a script adds to `sequence`, so that several threads can share its numbers.
    pub stride: u64,
}

impl Values {
    pub fn new(seed: u64, range: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            range: range.max(1),
            subject: 0,
            sequence: 0,
            stride: 1,
        }
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.rng.u64(..limit)
    }

    fn random(&mut self) -> u64 {
        self.below(self.range)
    }

    fn hot(&mut self) -> u64 {
        let uniform = scramble(self.sequence) as f64 / (1u64 << (4 * HEX_DIGITS)) as f64;
        (uniform.powi(3) * self.range as f64) as u64
    }
}

enum Piece {
    Text(String),
    Number {
        digits: usize,
        value: fn(&mut Values) -> u64,
    },
    Id {
        len: usize,
    },
    Hex(fn(&mut Values) -> u64),
    /// A whole argument with its framing, since its width varies.
    Decimal {
        decimals: usize,
        value: fn(&mut Values) -> u64,
    },
}

impl Piece {
    fn field(name: &str) -> Result<Self> {
        let number = |value| Self::Number { digits: 12, value };
        let decimal = |decimals, value| Self::Decimal { decimals, value };
        if let Some(tag) = name.strip_prefix('#') {
            return Ok(Self::Text(format!("{{{tag}}}")));
        }
        Ok(match name {
            "r" => number(Values::random),
            "k" => number(|values| values.subject),
            "n" => number(|values| values.sequence),
            "half" => number(|values| values.subject + values.range / 2),
            "most" => number(|values| values.subject + values.subject / 9 + 1),
            "time" => Self::Number {
                digits: 13,
                value: |values| FIRST_TIMESTAMP_MS + values.sequence,
            },
            "ago" => Self::Number {
                digits: 13,
                value: |values| FIRST_TIMESTAMP_MS + values.sequence - 10 * values.range,
            },
            "tenth" => number(|values| values.subject * 10),
            "player" => Self::Hex(|values| values.subject),
            "anyone" => Self::Hex(Values::random),
            "event" => Self::Hex(|values| values.sequence),
            "hot" => Self::Hex(Values::hot),
            "among400" => Self::Hex(|values| values.below(400)),
            "skewed" => decimal(2, |values| 10_000_000_000 / (1 + values.below(10_000_000))),
            "score" => decimal(2, |values| values.below(10_000_000)),
            "whole" => decimal(0, |values| values.below(10_000_000)),
            "points" => decimal(2, |values| values.below(10_000)),
            "degrees" => decimal(6, |values| values.below(500_000)),
            "id" => decimal(0, |values| values.subject + 1),
            "sparse" => decimal(0, |values| {
                values.subject * 16 + scramble(values.subject) % 16
            }),
            "uuid" => Self::Id { len: 36 },
            "short" => Self::Id { len: 14 },
            "blob" => Self::Id { len: 200 },
            "kib" => Self::Id { len: 1024 },
            _ => bail!("unknown field {{{name}}}"),
        })
    }

    fn width(&self) -> Result<usize> {
        Ok(match self {
            Self::Text(text) => text.len(),
            Self::Number { digits, .. } => *digits,
            Self::Id { len } => *len,
            Self::Hex(_) => HEX_DIGITS,
            Self::Decimal { .. } => bail!("a number of varying width must be a whole argument"),
        })
    }

    fn write(&self, values: &mut Values, out: &mut Vec<u8>) {
        let start = out.len();
        match self {
            Self::Text(text) => out.extend_from_slice(text.as_bytes()),
            Self::Number { digits, value } => write_digits(value(values), *digits, out),
            Self::Decimal { decimals, value } => write_decimal(value(values), *decimals, out),
            Self::Hex(value) => {
                let bits = scramble(value(values));
                out.extend((0..HEX_DIGITS).map(|place| hex_digit(bits >> (4 * place))));
            }
            Self::Id { len } => {
                let mut bits = Rng::with_seed(values.subject).u128(..);
                for place in 0..36 {
                    if matches!(place, 8 | 13 | 18 | 23) {
                        out.push(b'-');
                    } else {
                        out.push(hex_digit(bits as u64));
                        bits >>= 4;
                    }
                }
                out.resize(start + len, b'x');
            }
        }
    }
}

fn hex_digit(bits: u64) -> u8 {
    b"0123456789abcdef"[(bits & 15) as usize]
}

/// A permutation of the numbers of 14 hex digits, so that no two subjects share a name.
fn scramble(number: u64) -> u64 {
    (0..3).fold(number + 1, |bits, _| {
        let mixed = bits.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (1 << (4 * HEX_DIGITS));
        mixed ^ (mixed >> 29)
    })
}

/// The last `digits` digits of `value`.
fn write_digits(mut value: u64, digits: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + digits, b'0');
    for digit in out[start..].iter_mut().rev() {
        *digit += (value % 10) as u8;
        value /= 10;
    }
}

/// An argument that holds `value` with a point before its last `decimals` digits.
fn write_decimal(value: u64, decimals: usize, out: &mut Vec<u8>) {
    let digits_of = |number: u64| number.checked_ilog10().unwrap_or(0) as usize + 1;
    let digits = digits_of(value).max(decimals + 1);
    let length = (digits + usize::from(decimals > 0)) as u64;
    out.push(b'$');
    write_digits(length, digits_of(length), out);
    out.extend_from_slice(b"\r\n");
    write_digits(value, digits, out);
    if decimals > 0 {
        out.insert(out.len() - decimals, b'.');
    }
    out.extend_from_slice(b"\r\n");
}

/// Space-separated arguments, whose framing is worked out once.
#[derive(Default)]
pub struct Arguments {
    pieces: Vec<Piece>,
    pub count: u64,
}

impl Arguments {
    pub fn parse(template: &str) -> Result<Self> {
        let mut arguments = Self::default();
        for word in template.split_whitespace() {
            match word
                .strip_suffix('}')
                .and_then(|word| word.split_once("{.."))
            {
                Some((name, count)) => (0..count.parse::<u64>()?)
                    .try_for_each(|index| arguments.add(&format!("{name}{index:012}")))?,
                None => arguments.add(word)?,
            }
        }
        Ok(arguments)
    }

    fn add(&mut self, mut word: &str) -> Result<()> {
        let mut body = Vec::new();
        while let Some((text, rest)) = word.split_once('{') {
            let (name, rest) = rest.split_once('}').context("a field lacks its }")?;
            body.extend([Piece::Text(text.into()), Piece::field(name)?]);
            word = rest;
        }
        body.push(Piece::Text(word.into()));
        body.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        if !matches!(body[..], [Piece::Decimal { .. }]) {
            let length = body.iter().map(Piece::width).sum::<Result<usize>>()?;
            body.insert(0, Piece::Text(format!("${length}\r\n")));
            body.push(Piece::Text("\r\n".into()));
        }
        for piece in body {
            match (self.pieces.last_mut(), piece) {
                (Some(Piece::Text(text)), Piece::Text(more)) => text.push_str(&more),
                (_, piece) => self.pieces.push(piece),
            }
        }
        self.count += 1;
        Ok(())
    }

    pub fn write(&self, values: &mut Values, out: &mut Vec<u8>) {
        for piece in &self.pieces {
            piece.write(values, out);
        }
    }
}

pub fn array_header(arguments: u64) -> String {
    format!("*{arguments}\r\n")
}

/// Commands separated by `;`, which share one subject.
pub struct Script(Vec<(String, Arguments)>);

impl Script {
    pub fn parse(template: &str) -> Result<Self> {
        let commands = template.split(';').map(|command| {
            Arguments::parse(command).map(|arguments| (array_header(arguments.count), arguments))
        });
        commands.collect::<Result<_>>().map(Self)
    }

    pub fn commands(&self) -> usize {
        self.0.len()
    }

    /// Writes the script as often as fits in `pipeline` commands, and at least once.
    /// Returns the number of commands.
    pub fn write(&self, pipeline: usize, values: &mut Values, out: &mut Vec<u8>) -> usize {
        let times = (pipeline / self.0.len()).max(1);
        for _ in 0..times {
            values.subject = values.random();
            for (header, arguments) in &self.0 {
                out.extend_from_slice(header.as_bytes());
                arguments.write(values, out);
            }
            values.sequence += values.stride;
        }
        times * self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, subject: u64) -> String {
        let (mut values, mut out) = (Values::new(1, 100), Vec::new());
        values.subject = subject;
        Arguments::parse(template)
            .unwrap()
            .write(&mut values, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn fields_are_framed_with_their_width() {
        assert_eq!(
            render("GET m:{half}!", 7),
            "$3\r\nGET\r\n$15\r\nm:000000000057!\r\n"
        );
        assert_eq!(render("{kib}", 7).len(), "$1024\r\n\r\n".len() + 1024);
    }

    #[test]
    fn whole_arguments_are_framed_by_their_own_length() {
        assert_eq!(render("{id} {id}", 99), "$3\r\n100\r\n".repeat(2));
        assert!(Arguments::parse("user:{id}").is_err());
        for (value, text) in [(5, "$4\r\n0.05\r\n"), (123_450, "$7\r\n1234.50\r\n")] {
            let mut out = Vec::new();
            write_decimal(value, 2, &mut out);
            assert_eq!(out, text.as_bytes());
        }
    }

    #[test]
    fn a_list_names_the_keys_of_a_fill() {
        let keys = [0, 1, 2].map(|subject| render("day:{k}", subject));
        assert_eq!(render("day:{..3}", 7), keys.concat());
        assert_eq!(Arguments::parse("DEL day:{..3}").unwrap().count, 4);
    }

    #[test]
    fn players_differ_and_share_no_prefix() {
        let mut players: Vec<_> = (0..10_000)
            .map(|subject| render("{player}", subject))
            .collect();
        players.sort();
        players.dedup();
        assert_eq!(players.len(), 10_000);
        players.dedup_by_key(|player| player[.."$14\r\nab".len()].to_owned());
        assert_eq!(players.len(), 256);
    }

    #[test]
    fn a_thousandth_of_the_hot_subjects_get_a_tenth_of_the_scripts() {
        let (mut values, mut hits) = (Values::new(1, 4000), [0; 4000]);
        for sequence in 0..100_000 {
            values.sequence = sequence;
            hits[values.hot() as usize] += 1;
        }
        assert!((9_500..10_500).contains(&hits[..4].iter().sum::<u32>()));
        assert!(hits.iter().filter(|count| **count == 0).count() < 10);
    }

    #[test]
    fn an_id_depends_only_on_its_subject() {
        assert_eq!(render("{uuid}", 7), render("{uuid}", 7));
        assert_ne!(render("{uuid}", 7), render("{uuid}", 8));
    }

    #[test]
    fn most_skips_every_tenth_number() {
        for (subject, number) in (0..).zip((0..50).filter(|number| number % 10 != 0)) {
            assert_eq!(render("{most}", subject), render("{k}", number));
        }
    }

    #[test]
    fn a_pipeline_holds_whole_scripts() {
        let script = Script::parse("MULTI; PING; EXEC").unwrap();
        let commands = |pipeline| script.write(pipeline, &mut Values::new(1, 1), &mut Vec::new());
        assert_eq!((commands(1), commands(32)), (3, 30));
    }
}
