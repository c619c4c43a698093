//! Replies recorded from Redis and Valkey, compared byte for byte.

use std::fs;

use serde_json::Value;

use crate::support::{Reply, Setup, encode, repo_path};

fn replay(shards: usize, protocol: u8) {
    let server = Setup::new().shards(shards).start();
    let recording = fs::read_to_string(repo_path("tests/fixtures/replies.jsonl")).unwrap();
    let rows = recording.lines().map(|l| serde_json::from_str(l).unwrap());
    let rows: Vec<Value> = rows.collect();
    assert!(!rows.is_empty());
    let unordered = |mut bytes: &[u8]| Reply::read(&mut bytes, &mut Vec::new()).unwrap().sorted();
    let mut faults = Vec::new();
    for case in rows.chunk_by(|a, b| a["case"] == b["case"]) {
        let mut client = server.client().speaking(protocol);
        client.check("FLUSHALL", "OK");
        for row in case {
            let args: Vec<String> = serde_json::from_value(row["send"].clone()).unwrap();
            let expected = row[format!("resp{protocol}")].as_str().unwrap();
            client.write(&encode(&args));
            let actual = client.read_raw();
            let agrees = if row["any_order"] == true {
                unordered(&actual) == unordered(expected.as_bytes())
            } else {
                actual == expected.as_bytes()
            };
            if !agrees {
                let actual = String::from_utf8_lossy(&actual);
                faults.push(format!("{args:?}: got {actual:?}, expected {expected:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn resp2_replies_match_on_one_shard() {
    replay(1, 2);
}

#[test]
fn resp3_replies_match_on_one_shard() {
    replay(1, 3);
}

#[test]
fn resp2_replies_match_on_several_shards() {
    replay(5, 2);
}

#[test]
fn resp3_replies_match_on_several_shards() {
    replay(5, 3);
}
