//! TIES, ZAROUND, ZQUANTILE, KEEPMAX and KEEPMIN, and AGGREGATE COUNT.

use crate::support::{Server, wait_until};

fn check_on_board(script: &str) {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["ZADD z 10 a 20 b 20 c 20 d 30 e", "SET text x"]);
    client.script(script);
}

#[test]
fn equal_scores_share_a_rank_with_ties() {
    check_on_board(
        "ZRANK z d TIES => 1
         ZRANK z e ties => 4
         ZREVRANK z b TIES => 1
         ZREVRANK z a WITHSCORE TIES => [4 '10']
         ZRANK z nobody TIES => nil
         ZRANK none a WITHSCORE TIES => nil
         ZRANK z a TIE => -ERR syntax error
         ZRANK text a TIES => -WRONGTYPE ...
         ZADD zeros 0 a -0 b => 2
         ZRANK zeros b TIES => 0",
    );
}

#[test]
fn zaround_returns_the_neighbours_clipped_at_the_ends() {
    check_on_board(
        "ZAROUND z c 1 1 => [1 ['b' 'c' 'd']]
         ZAROUND z c 0 0 WITHSCORES => [2 ['c' '20']]
         ZAROUND z b 5 1 => [0 ['a' 'b' 'c']]
         ZAROUND z d 1 2 REV => [0 ['e' 'd' 'c' 'b']]
         ZAROUND z a 1 5 withscores rev => [3 ['b' '20' 'a' '10']]
         ZAROUND z nobody 1 1 => nil
         ZAROUND none a 1 1 => nil
         ZAROUND z a -1 1 => -ERR ...
         ZAROUND z a 1 x => -ERR ...
         ZAROUND z a 1 1 NOPE => -ERR syntax error
         ZAROUND z a 1 => -ERR wrong number of arguments for 'zaround' command
         ZAROUND text a 1 1 => -WRONGTYPE ...",
    );
}

#[test]
fn zquantile_returns_the_score_at_the_nearest_rank() {
    check_on_board(
        "ZQUANTILE z 0 0.2 0.21 0.8 0.81 1 => ['10' '10' '20' '20' '30' '30']
         ZQUANTILE z 0.5 => ['20']
         ZQUANTILE none 0.5 0.9 => nil
         ZQUANTILE z 0.5 1.01 => -ERR ...
         ZQUANTILE z -0.1 => -ERR ...
         ZQUANTILE none nan => -ERR ...
         ZQUANTILE z => -ERR wrong number of arguments for 'zquantile' command
         ZQUANTILE text 0.5 => -WRONGTYPE ...",
    );
}

#[test]
fn zquantile_takes_a_percentile_as_the_decimal_that_was_written() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("z", 1..101);
    // In binary, 0.07 times 100 is a little more than 7.
    for percent in 1..100 {
        client.check(
            &format!("ZQUANTILE z 0.{percent:02}"),
            &format!("['{percent}']"),
        );
    }
}

#[test]
fn zadd_trims_to_the_highest_or_lowest_and_counts_before_the_trim() {
    check_on_board(
        "ZADD z KEEPMAX 4 5 low 25 f => 2
         ZRANGE z 0 -1 => ['c' 'd' 'f' 'e']
         ZADD z GT CH keepmin 3 40 c 1 d => 1
         ZRANGE z 0 -1 => ['d' 'f' 'e']
         ZADD z NX KEEPMAX 2 1 e => 0
         ZRANGE z 0 -1 => ['f' 'e']
         ZADD z INCR KEEPMAX 2 1 new => '1'
         ZRANGE z 0 -1 => ['f' 'e']
         ZADD none XX KEEPMAX 2 1 a => 0
         EXISTS none => 0",
    );
}

#[test]
fn zadd_with_a_bad_trim_changes_nothing() {
    check_on_board(
        "ZADD z KEEPMAX -1 1 x => -ERR ...
         ZADD z KEEPMAX many 1 x => -ERR ...
         ZADD z KEEPMAX 1 KEEPMIN 1 1 x => -ERR ...
         ZADD z KEEPMAX 1 => -ERR syntax error
         ZADD z KEEPMAX 1 nan x => -ERR value is not a valid float
         ZCARD z => 5
         ZADD z 1 KEEPMAX => 1",
    );
}

#[test]
fn aggregate_count_sums_the_weights_of_the_inputs_that_hold_a_member() {
    check_on_board(
        "SADD s a b x => 3
         ZADD y inf a => 1
         ZINTER 2 z s AGGREGATE COUNT WITHSCORES => ['a' '2' 'b' '2']
         ZUNION 2 s y WEIGHTS 2 0.5 aggregate count WITHSCORES => ['b' '2' 'x' '2' 'a' '2.5']
         ZUNIONSTORE out 4 z s y none AGGREGATE COUNT => 6
         ZMSCORE out a b e => ['3' '2' '1']
         ZINTERSTORE z 2 z z AGGREGATE COUNT => 5
         ZSCORE z e => '2'
         ZDIFF 2 z s AGGREGATE COUNT => -ERR syntax error",
    );
}

#[test]
fn resp3_replies_use_doubles_and_pairs() {
    check_on_board(
        "HELLO 3 => ...
         ZRANK z c WITHSCORE TIES => [1 ,20]
         ZAROUND z a 0 1 WITHSCORES => [0 [['a' ,10] ['b' ,20]]]
         ZQUANTILE z 0 1 => [,10 ,30]
         ZPOPBYSCORE z 0 100 => [['a' ,10]]
         BZPOPDUE 0 1 z => ['z' [['b' ,20]]]",
    );
}

#[test]
fn extensions_that_only_read_are_served_from_snapshots() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["ZADD z 1 a", "ZEXPIRE z 1000 MEMBERS 1 a"]);
    for read in [
        "ZRANK z a TIES",
        "ZAROUND z a 1 1",
        "ZQUANTILE z 1",
        "ZTTL z MEMBERS 1 a",
    ] {
        let snapshot_reads = || server.metric(r#"reads_total{path="snapshot"}"#);
        let before = snapshot_reads();
        wait_until(read, || {
            client.apply([read; 10]);
            snapshot_reads() > before + 30.0
        });
    }
}
