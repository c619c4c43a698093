//! The locks that a request holds while it is handed to several receivers.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, Throughput};
use zshard::command;
use zshard::config::OutputLimit;
use zshard::engine::{Channels, Frames, Message, Shards, Subscriber};

/// A pipeline that reaches so many shards has at least as many requests.
const SHARDS: [usize; 2] = [2, 16];

pub fn inboxes(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("serial");
    for count in SHARDS {
        let (shards, mut taken) = (Shards::new(count), Vec::new());
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(format!("queue_on_{count}_shards"), |bencher| {
            bencher.iter(|| {
                shards.deliver((0..count).map(|shard| (shard, Message::Release(0, None))));
                for shard in shards.iter() {
                    shard.inbox.take(&mut taken);
                    taken.clear();
                }
            });
        });
    }
}

struct Listener;

impl Subscriber for Listener {
    fn receive(&self, frames: &Arc<Frames>, _: OutputLimit) {
        black_box(frames);
    }
}

pub fn channels(criterion: &mut Criterion) {
    let (mut group, channels) = (criterion.benchmark_group("serial"), Channels::default());
    channels.subscribe(
        command::Interest::Channel,
        &b"news"[..].into(),
        1,
        Arc::new(Listener),
    );
    let message = |_| command::Message {
        kind: command::MessageKind::Plain,
        channel: b"news"[..].into(),
        payload: [0; 32].into(),
    };
    for count in [1, 16] {
        group.throughput(Throughput::Elements(count));
        group.bench_function(format!("publish_{count}_messages"), |bencher| {
            bencher
                .iter(|| channels.deliver((0..count).map(message), OutputLimit::default(), |_| {}));
        });
    }
}
