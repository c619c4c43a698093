//! The commands and options that Redis lacks.

mod combinations;
mod delay_queues;
mod leaderboards;
mod member_expiry;
mod reliable_queues;
mod transcripts;

use crate::support::Setup;
use crate::support::model::Model;
use crate::support::workload::{Step, Workload};

/// Random commands must answer as the model does, before and after each kind of restart.
fn follow_the_model(setup: &Setup, seed: u64, members: usize, persist: &[&str]) {
    let (mut workload, mut model) = (Workload::with_extensions(seed, members), Model::default());
    for shards in [4, 1, 3, 2] {
        let server = setup.clone().shards(shards).start();
        let mut client = server.client();
        let reads = workload.inspection();
        let replies = client.pipeline(&reads);
        Step::Transaction(reads).verify(&mut model, &replies);
        workload.run(&mut client, &mut model, 150);
        client.apply(persist);
        server.crash();
    }
}

#[test]
fn small_sets_follow_the_model_through_the_log() {
    follow_the_model(&Setup::new().logged(), 1, 10, &[]);
}

#[test]
fn large_sets_follow_the_model_through_the_log() {
    follow_the_model(&Setup::new().logged(), 2, 400, &[]);
}

#[test]
fn small_sets_follow_the_model_through_dumps() {
    follow_the_model(&Setup::new(), 3, 10, &["SAVE"]);
}

#[test]
fn large_sets_follow_the_model_through_dumps() {
    follow_the_model(&Setup::new(), 4, 400, &["SAVE"]);
}
