//! The request parser, beside the general decoder that it stands in for.

use std::hint::black_box;

use criterion::Criterion;
use redis_protocol::resp2::decode::decode_range;
use zshard::resp::{Limits, Parser};

const LIMITS: Limits = Limits {
    max_bulk_bytes: 1 << 29,
    is_logged_in: true,
};

pub fn requests(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("parser");
    let mut parser = Parser::default();
    let mut zadd = *b"*4\r\n$4\r\nZADD\r\n$3\r\nbig\r\n$6\r\n123456\r\n$14\r\nm:000000123456\r\n";
    group.bench_function("zadd", |bencher| {
        bencher.iter(|| parser.parse(black_box(&mut zadd), LIMITS).unwrap().unwrap());
    });
    group.bench_function("zadd_by_redis_protocol", |bencher| {
        bencher.iter(|| decode_range(black_box(&zadd)).unwrap().unwrap());
    });

    let mut long = [
        &b"*1000000\r\n"[..],
        &b"$14\r\nm:000000123456\r\n".repeat(1_000_000),
    ]
    .concat();
    group.bench_function("1m_arguments_in_64k_reads", |bencher| {
        bencher.iter(|| {
            let len = long.len();
            let mut ends = (1..).map(|reads| len.min(reads << 16));
            ends.find_map(|end| parser.parse(&mut long[..end], LIMITS).unwrap())
        });
    });
}
