//! Further uses that applications have for sets, sorted sets and lists.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("everyday", "seen-which", POOL, Client(timed(WHICH_OF_TWENTY, 8, 1)), NOT_BEHIND),
    row("everyday", "raffle", POOL, Client(trips(&["SPOP pool; SADD pool {whole}"], 32, 1, 640 * K)), NOT_BEHIND),
    row("everyday", "nearby", PLACES, Client(timed(NEAREST_TEN, 4, 1)), NOT_BEHIND),
    row("everyday", "acknowledge", JOBS, Client(timed(&["LREM running 1 {player}; RPUSH running {player}"], 8, 2 * K)), NOT_BEHIND),
];

const WHICH_OF_TWENTY: &[&str] = &[
    "SMISMEMBER pool {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole} \
     {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole} {whole}",
];
const NEAREST_TEN: &[&str] =
    &["GEOSEARCH places FROMLONLAT {degrees} {degrees} BYRADIUS 2 km ASC COUNT 10 WITHDIST"];

const POOL: Setup = data(
    "a set of about 200,000 ids below 10M",
    &[Fill::one("SADD pool", "{id}", 200 * K).among(10 * M - 1)],
);
const PLACES: Setup = data(
    "50,000 places in a square of 55 km",
    &[Fill::one(
        "GEOADD places",
        "{degrees} {degrees} {player}",
        50 * K,
    )],
);
const JOBS: Setup = data(
    "a list of 2,000 jobs",
    &[Fill::one("RPUSH running", "{player}", 2 * K)],
);
