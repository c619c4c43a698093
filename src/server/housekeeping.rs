//! Once a second: takes the command rate, frees idle buffers, and closes clients that have overstayed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Server;
use super::clients::Client;
use super::connection::spares;
use crate::config::Config;
use crate::keyspace::{UnixMs, now_ms};

const TICK: Duration = Duration::from_secs(1);

pub async fn run(server: Arc<Server>) {
    let (stats, mut counted, mut counted_at) = (&server.engine.stats, 0, Instant::now());
    let mut had_spares = false;
    loop {
        tokio::time::sleep(TICK).await;
        let before = std::mem::replace(&mut counted, stats.commands_processed());
        let seconds = std::mem::replace(&mut counted_at, Instant::now())
            .elapsed()
            .as_secs_f64();
        stats
            .commands_per_second
            .set((counted.saturating_sub(before) as f64 / seconds) as u64);

        if std::mem::replace(&mut had_spares, spares::were_used()) && !had_spares {
            tokio::spawn(server.scheduler.clone().run_on_each(spares::drop_all));
        }
        server.couriers.close_idle();
        let config = server.engine.config.load_full();
        if config.timeout > 0
            || config.client_output_buffer_limit.normal.soft > 0
            || server.clients.subscriber_count() > 0
        {
            let now = now_ms();
            server
                .clients
                .all()
                .iter()
                .for_each(|client| close_if_overdue(client, &config, now));
        }
    }
}

fn close_if_overdue(client: &Client, config: &Config, now: UnixMs) {
    let (activity, output) = (*client.activity.lock(), client.output_bytes());
    let limit = client.output_limit(config.client_output_buffer_limit);
    let seconds_since = |then: UnixMs| now.saturating_sub(then) / 1000;
    let may_be_idle = config.timeout > 0 && !activity.is_running && !client.is_subscriber();
    if may_be_idle && seconds_since(activity.at) >= config.timeout {
        tracing::debug!("Closing the idle client {}", client.address);
        client.kill();
    } else if output > limit.max_bytes() {
        client.kill_for_output();
    } else if limit.soft == 0 || output <= limit.soft {
        client.over_limit_since.set(0);
    } else if client.over_limit_since.get() == 0 {
        client.over_limit_since.set(now);
    } else if seconds_since(client.over_limit_since.get()) >= limit.soft_seconds {
        client.kill_for_output();
    }
}
