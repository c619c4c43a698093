//! Turns command templates into RESP. Numbers have 12 digits, as in redis-benchmark.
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

use anyhow::{Context, Result, bail};
use fastrand::Rng;

const FIRST_TIMESTAMP_MS: u64 = 1_700_000_000_000;

/// What the fields draw on. The same seed gives every server the same bytes.
pub struct Values {
    rng: Rng,
    range: u64,
    pub subject: u64,
    pub sequence: u64,
}

impl Values {
    pub fn new(seed: u64, range: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            range: range.max(1),
            subject: 0,
            sequence: 0,
        }
    }

    fn random(&mut self) -> u64 {
        self.rng.u64(..self.range)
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
}

impl Piece {
    fn field(name: &str) -> Result<Self> {
        let number = |value| Self::Number { digits: 12, value };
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
            "uuid" => Self::Id { len: 36 },
            "short" => Self::Id { len: 14 },
            "kib" => Self::Id { len: 1024 },
            _ => bail!("unknown field {{{name}}}"),
        })
    }

    fn width(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Number { digits, .. } => *digits,
            Self::Id { len } => *len,
        }
    }

    fn write(&self, values: &mut Values, out: &mut Vec<u8>) {
        let start = out.len();
        match self {
            Self::Text(text) => out.extend_from_slice(text.as_bytes()),
            Self::Number { digits, value } => {
                let mut rest = value(values);
                out.resize(start + digits, b'0');
                for digit in out[start..].iter_mut().rev() {
                    *digit += (rest % 10) as u8;
                    rest /= 10;
                }
            }
            Self::Id { len } => {
                let mut bits = Rng::with_seed(values.subject).u128(..);
                for place in 0..36 {
                    if matches!(place, 8 | 13 | 18 | 23) {
                        out.push(b'-');
                    } else {
                        out.push(b"0123456789abcdef"[(bits & 15) as usize]);
                        bits >>= 4;
                    }
                }
                out.resize(start + len, b'x');
            }
        }
    }
}

/// Space-separated arguments. Fields have fixed widths, so the framing is worked out once.
pub struct Arguments {
    pieces: Vec<Piece>,
    pub count: u64,
}

impl Arguments {
    pub fn parse(template: &str) -> Result<Self> {
        let (mut pieces, mut count) = (Vec::new(), 0);
        for mut word in template.split_whitespace() {
            let mut body = Vec::new();
            while let Some((text, rest)) = word.split_once('{') {
                let (name, rest) = rest.split_once('}').context("a field lacks its }")?;
                body.extend([Piece::Text(text.into()), Piece::field(name)?]);
                word = rest;
            }
            let length = word.len() + body.iter().map(Piece::width).sum::<usize>();
            pieces.push(Piece::Text(format!("${length}\r\n")));
            pieces.append(&mut body);
            pieces.push(Piece::Text(format!("{word}\r\n")));
            count += 1;
        }
        Ok(Self { pieces, count })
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
            values.sequence += 1;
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
