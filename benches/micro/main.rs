//! Micro-benchmarks: `cargo bench`, or `cargo bench -- sorted_set/1000000` for some of them.

mod algebra;
mod collections;
mod commit;
mod data;
mod engine;
mod fan_out;
mod parser;

use criterion::{criterion_group, criterion_main};

criterion_group!(
    benches,
    collections::sorted_set,
    collections::set,
    algebra::combinations,
    collections::page,
    collections::bulk,
    collections::publication,
    parser::requests,
    commit::serial_part,
    fan_out::inboxes,
    fan_out::channels,
    engine::coordinator,
    engine::hot_key
);
criterion_main!(benches);
