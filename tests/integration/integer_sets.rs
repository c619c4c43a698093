//! Sets of integers have a form of their own, which a client sees only in their order.

use crate::support::{Server, Setup};

#[test]
fn scan_gives_a_small_set_of_integers_whole_and_in_order() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_integers("s", (-256..256).rev());
    let reply = client.call("SSCAN s 0 COUNT 5");
    let expected: Vec<_> = (-256..256).map(|id| id.to_string()).collect();
    assert_eq!(reply.items()[0].text(), "0");
    assert_eq!(reply.items()[1].texts(), expected);
}

#[test]
fn integers_keep_their_deadlines_through_a_restart_and_a_change_of_form() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.fill_integers(
        "ids",
        (0..2_000)
            .map(|id| id * id - 7_000)
            .chain([i64::MIN, i64::MAX]),
    );
    client.apply([
        "SUNIONSTORE s ids",
        "SPEXPIREAT s 4100000000000 MEMBERS 1 -6999",
    ]);
    let before = client.call("SMEMBERS s");
    server.stop();
    let server = setup.start();
    let mut client = server.client();
    assert_eq!(client.call("SMEMBERS s"), before);
    for line in ["SCARD s", "SADD s text"] {
        client.apply([line]);
        let deadline = client.call("SPEXPIRETIME s MEMBERS 1 -6999");
        assert_eq!(deadline.items()[0].int(), 4_100_000_000_000);
    }
    client.check("SINTERCARD 2 s ids", "2002");
}
