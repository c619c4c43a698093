//! Pages and counts of unions, intersections and differences, and sums.

use fastrand::Rng;

use crate::support::{Client, Server, Setup, now_ms, wait_past};

fn pick<'a>(rng: &mut Rng, words: &[&'a str]) -> &'a str {
    words[rng.usize(..words.len())]
}

/// Boards and sets, some of whose members have expired.
fn fill(client: &mut Client, rng: &mut Rng) {
    for (n, percent) in [2, 40, 90, 100].into_iter().enumerate() {
        let members = Vec::from_iter((0..2500).filter(|_| rng.u8(..100) < percent));
        let scored = Vec::from_iter(
            members
                .iter()
                .map(|m| (m, (3.0 / rng.f64()).round() * [0.1, 1.0, -0.7, 1.0][n])),
        );
        client.fill(&format!("ZADD z{n}"), scored.iter(), |(m, score)| {
            format!(" {score} {m}")
        });
        client.fill(&format!("SADD s{n}"), members.iter().skip(n), |m| {
            format!(" {}", m + 7)
        });
    }
    client.apply([
        "SADD s1 word",
        "ZADD z2 9000 brief",
        "ZPEXPIRE z2 1 MEMBERS 2 brief 9",
        "SPEXPIRE s3 1 MEMBERS 1 50",
    ]);
    wait_past(now_ms() + 2);
}

#[test]
fn page_is_that_range_of_the_stored_result_in_every_context() {
    let (server, mut rng) = (Setup::new().logged().start(), Rng::with_seed(1));
    let mut clients = [server.client(), server.client().speaking(3)];
    fill(&mut clients[0], &mut rng);
    for round in 0..200 {
        let (client, rng) = (&mut clients[round % 2], &mut rng);
        let (command, count) = (pick(rng, &["ZUNION", "ZINTER", "ZDIFF"]), rng.usize(1..4));
        let keys = (0..count).map(|_| {
            pick(
                rng,
                &["z0", "z1", "z2", "z3", "z3", "s1", "s2", "s3", "none"],
            )
        });
        let mut inputs = format!("{count} {}", Vec::from_iter(keys).join(" "));
        if command != "ZDIFF" && rng.bool() {
            let weights = Vec::from_iter((0..count).map(|_| pick(rng, &["1", "0", "-1", "0.3"])));
            inputs += &format!(
                " WEIGHTS {} AGGREGATE {}",
                weights.join(" "),
                pick(rng, &["SUM", "MIN", "MAX"])
            );
        }
        let (min, max) = (
            pick(rng, &["-inf", "-inf", "4", "(4", "-3"]),
            pick(rng, &["+inf", "+inf", "9", "(9", "0"]),
        );
        let (rev, limit) = (
            pick(rng, &["", "REV"]),
            pick(
                rng,
                &["", "LIMIT 0 3", "LIMIT 2 10", "LIMIT 40 -1", "LIMIT -1 5"],
            ),
        );
        let bounds = if rev.is_empty() {
            [min, max]
        } else {
            [max, min]
        }
        .join(" ");
        let by_score = if (min, max) == ("-inf", "+inf") {
            String::new()
        } else {
            format!("BYSCORE {min} {max}")
        };
        let page = format!("{inputs} {by_score} {rev} {limit}");
        client.apply([format!("{command}STORE whole {inputs}")]);
        let expected = client.call(&format!(
            "ZRANGE whole {bounds} BYSCORE {rev} {limit} WITHSCORES"
        ));
        let read = format!("{command} {page} WITHSCORES");
        assert_eq!(client.call(&read), expected, "{read}");
        assert_eq!(client.transaction(&[&read]).items()[0], expected, "{read}");
        let names = client.call(&format!("ZRANGE whole {bounds} BYSCORE {rev} {limit}"));
        assert_eq!(
            client.call(&format!(
                r#"EVAL_RO "return redis.call(unpack(ARGV))" 0 {command} {page}"#
            )),
            names
        );
        assert_eq!(
            client.call(&format!("{command}STORE part {page}")).int(),
            names.items().len() as i64
        );
        assert_eq!(
            client.call(&format!("ZRANGE part 0 -1 {rev} WITHSCORES")),
            expected,
            "{read}"
        );
    }
}

#[test]
fn counts_are_the_sizes_of_the_results() {
    let (server, mut rng) = (Server::start(), Rng::with_seed(2));
    let mut client = server.client();
    fill(&mut client, &mut rng);
    for _ in 0..200 {
        let (command, count) = (pick(&mut rng, &["SUNION", "SDIFF"]), rng.usize(1..7));
        let keys =
            Vec::from_iter((0..count).map(|_| pick(&mut rng, &["s0", "s1", "s2", "s3", "none"])))
                .join(" ");
        let (size, limit) = (
            client.call(&format!("{command}STORE out {keys}")).int(),
            rng.i64(1..3000),
        );
        assert_eq!(
            client
                .call(&format!("{command}CARD {count} {keys} LIMIT 0"))
                .int(),
            size
        );
        assert_eq!(
            client
                .call(&format!("{command}CARD {count} {keys} LIMIT {limit}"))
                .int(),
            size.min(limit)
        );
    }
}

#[test]
fn sum_covers_the_same_members_as_a_range() {
    let (server, mut rng) = (Server::start(), Rng::with_seed(3));
    let mut client = server.client();
    fill(&mut client, &mut rng);
    for _ in 0..100 {
        let (start, stop) = (rng.i32(-900..1200), rng.i32(-900..1200));
        let range = [
            format!("z3 {start} {stop}"),
            format!("z1 ({} {} BYSCORE", start / 90, stop / 20),
        ];
        for range in range {
            let texts = client.call(&format!("ZRANGE {range} WITHSCORES")).texts();
            let sum: i64 = (texts.iter().skip(1).step_by(2))
                .map(|score| score.parse::<i64>().unwrap())
                .sum();
            assert_eq!(
                client.call(&format!("ZSUM {range}")).number(),
                sum,
                "{range}"
            );
        }
    }
    client.script(
        "ZADD a 0.1 x 0.2 y 0.3 z 5 brief => 4
         ZPEXPIRE a 0 MEMBERS 1 brief => [2]
         ZSUM a => '0.6'
         ZSUM none => '0'
         ZADD a inf top -inf bottom => 2
         ZSUM a 1 -1 => 'inf'
         ZSUM a => -ERR resulting score is not a number (NaN)",
    );
}

#[test]
fn wrong_options_get_an_error_and_change_nothing() {
    let server = Server::start();
    server.client().script(
        "ZADD z 1 a 2 b => 2
         SADD s a => 1
         ZUNIONSTORE z 1 z LIMIT 1 => -ERR syntax error
         ZUNIONSTORE z 1 z LIMIT 0 x => -ERR value is not an integer or out of range
         ZINTERSTORE z 1 z BYSCORE 1 => -ERR syntax error
         ZDIFFSTORE z 1 z BYSCORE a 1 => -ERR min or max is not a float
         ZINTERCARD 1 z REV => -ERR syntax error
         ZINTERCARD 1 z LIMIT 0 1 => -ERR syntax error
         ZSUM z 0 => -ERR syntax error
         ZSUM z 0 1 BYLEX => -ERR syntax error
         ZSUM z 0.5 1 => -ERR value is not an integer or out of range
         ZSUM s => -WRONGTYPE ...
         SUNIONCARD 1 s LIMIT 5 APPROX => 1
         SUNIONCARD 2 s z => -WRONGTYPE ...
         SDIFFCARD 1 s APPROX => -ERR syntax error
         SDIFFCARD 1 s LIMIT -1 => -ERR LIMIT can't be negative
         SSCAN s 0 NOSCORES => -ERR NOSCORES option can only be used in ZSCAN
         ZSCAN z 0 NOSCORES => ['0' ['a' 'b']]",
    );
}
