//! The commands that client libraries and tools send about the server and the connection.

use crate::support::{Reply, Server, Setup, assert_mentions, now_ms, wait_until};

#[test]
fn hello_switches_protocol_and_describes_the_server() {
    let server = Server::start();
    let mut client = server.client();
    let hello = client.call("HELLO 3 SETNAME worker");
    assert!(matches!(hello, Reply::Map(_)));
    assert_eq!(*hello.field("id"), client.call("CLIENT ID"));
    hello.field("mode").check("'standalone'");
    hello.field("role").check("'master'");
    hello.field("modules").check("[]");
    assert_eq!(hello.field("version").text().split('.').count(), 3);
    assert!(matches!(client.call("INFO"), Reply::Verbatim(_)));
    client.script(
        "CLIENT GETNAME => 'worker'
         HELLO => %['server' ...
         HELLO 4 => -NOPROTO unsupported protocol version
         HELLO x => -ERR Protocol version is not an integer or out of range
         HELLO 2 NOPE => -ERR Syntax error in HELLO option 'NOPE'
         CONFIG GET appendonly => %['appendonly' 'no']
         HELLO 2 => ['server' ...",
    );
}

#[test]
fn reset_returns_the_connection_to_its_first_state() {
    Server::start().client().speaking(3).script(
        "ZADD z 1 a => 1
         SELECT 5 => OK
         MULTI => OK
         RESET => RESET
         EXEC => -ERR EXEC without MULTI
         ZSCORE z a => '1'",
    );
}

#[test]
fn sixteen_databases_are_separate() {
    Server::start().client().script(
        "MSET a 0 b 0 => OK
         SELECT 16 => -ERR DB index is out of range
         SELECT -1 => -ERR DB index is out of range
         SELECT x => -ERR value is not an integer or out of range
         SELECT 15 => OK
         SADD a x => 1
         DBSIZE => 1
         COPY a c DB 0 => 1
         FLUSHDB ASYNC => OK
         SELECT 0 => OK
         DBSIZE => 3
         SMEMBERS c => ['x']
         FLUSHALL NOW => -ERR syntax error
         FLUSHALL SYNC => OK
         DBSIZE => 0",
    );
}

#[test]
fn time_is_the_wall_clock() {
    let server = Server::start();
    let before = now_ms();
    let time = server.client().call("TIME");
    let reported = time.items()[0].number() * 1000 + time.items()[1].number() / 1000;
    assert!((before..=now_ms()).contains(&reported));
}

#[test]
fn client_list_shows_each_connection() {
    let server = Server::start();
    let mut client = server.client();
    client.script(
        r#"CLIENT GETNAME => nil
           CLIENT SETNAME "a b" => -ERR Client names cannot contain spaces, newlines or special characters.
           CLIENT SETNAME alpha => OK
           CLIENT SETINFO LIB-NAME suite => OK
           CLIENT SETINFO lib-ver 1.2 => OK
           CLIENT SETINFO colour red => -ERR Unrecognized option 'colour'
           SELECT 3 => OK"#,
    );
    let id = client.call("CLIENT ID");
    let address = client.socket().local_addr().unwrap().as_socket().unwrap();
    let identity = format!("id={id} addr={address} ");
    let fields = [
        &identity,
        "name=alpha ",
        "db=3 ",
        "lib-name=suite",
        "lib-ver=1.2",
    ];
    assert_mentions(&client.call("CLIENT INFO").text(), &fields);

    let _waiter = server.waiter("BZPOPMIN q 0");
    client.await_info("connected_clients", 2);
    let list = client.call("CLIENT LIST").text();
    assert_eq!(list.lines().count(), 2);
    assert_mentions(&list, &[&identity, "flags=b ", "cmd=bzpopmin"]);
    let one = client.call(&format!("CLIENT LIST ID {id}")).text();
    assert_eq!(one.lines().count(), 1);
}

#[test]
fn client_kill_closes_the_chosen_connections() {
    let server = Server::start();
    let mut admin = server.client();
    for (form, expected) in [
        ("ID #", "1"),
        ("ADDR @", "1"),
        ("@", "OK"),
        ("TYPE normal", "1"),
    ] {
        let mut victim = server.client();
        let id = victim.call("CLIENT ID").to_string();
        let address = victim.socket().local_addr().unwrap().as_socket().unwrap();
        victim.send("BZPOPMIN q 0");
        admin.await_info("blocked_clients", 1);
        let filter = form.replace('#', &id).replace('@', &address.to_string());
        admin.check(&format!("CLIENT KILL {filter}"), expected);
        victim.check_closed();
        admin.await_info("connected_clients", 1);
    }
    admin.script(
        "CLIENT KILL ID 99999 => 0
         CLIENT KILL MAXAGE 0 => -ERR maxage should be greater than 0
         CLIENT KILL MAXAGE 1000 SKIPME no => 0
         CLIENT KILL 127.0.0.1:1 => -ERR No such client
         ZADD q 1 x => 1
         ZCARD q => 1",
    );
}

#[test]
fn command_describes_the_table() {
    let server = Server::start();
    let mut client = server.client();
    let count = client.call("COMMAND COUNT").int() as usize;
    assert_eq!(client.call("COMMAND").items().len(), count);
    assert!(client.call("COMMAND LIST").texts().contains(&"zadd".into()));
    for (name, shape, flag) in [
        ("zadd", "'zadd' -4 1 1 1", "write"),
        ("zscore", "'zscore' 3 1 1 1", "readonly"),
        ("mset", "'mset' -3 1 -1 2", "denyoom"),
        ("bzpopmin", "'bzpopmin' -3 1 -2 1", "blocking"),
        ("zunion", "'zunion' -3 0 0 0", "movablekeys"),
    ] {
        let info = client.call(&format!("COMMAND INFO {name}"));
        let row = info.items()[0].items();
        assert_eq!([0, 1, 3, 4, 5].map(|n| row[n].to_string()).join(" "), shape);
        assert!(row[2].texts().contains(&flag.into()), "{info}");
    }
    let docs = client.call("COMMAND DOCS zadd");
    assert!(!docs.field("zadd").field("summary").text().is_empty());
    client.script(
        "COMMAND INFO nope => [nil]
         COMMAND GETKEYS ZUNIONSTORE out 2 a b WEIGHTS 1 2 => ['out' 'a' 'b']
         COMMAND GETKEYS MSET a 1 b 2 => ['a' 'b']
         COMMAND GETKEYS BZMPOP 0 2 a b MIN => ['a' 'b']
         COMMAND GETKEYS PING x => -ERR The command has no key arguments
         COMMAND GETKEYS NOPE x => -ERR Invalid command specified",
    );
}

#[test]
fn config_is_read_by_pattern_and_set_all_or_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.script(
        "CONFIG GET save => ['save' '']
         CONFIG GET databases => ['databases' '16']
         CONFIG GET DataBases => ['DataBases' '16']
         CONFIG GET DataBase? => ['databases' '16']
         CONFIG GET nope => []
         CONFIG SET MaxMemory 1gb timeout 500 => OK
         CONFIG GET maxmemor? => ['maxmemory' '1073741824']
         CONFIG SET timeout 7 maxmemory lots => -ERR CONFIG SET failed ...
         CONFIG SET nope 1 => -ERR Unknown option or number of arguments for CONFIG SET - 'nope'
         CONFIG SET databases 4 => -ERR CONFIG SET failed ...
         CONFIG GET timeout => ['timeout' '500']",
    );
    let several = client.call("CONFIG GET append* port");
    several.field("appendfsync").check("'everysec'");
    assert_eq!(several.field("port").number(), i64::from(server.port));
}

#[test]
fn config_patterns_match_older_names_too() {
    let server = Server::start();
    let mut client = server.client();
    client.script(
        "CONFIG SET replica-priority 7 => OK
         CONFIG GET slave-pri* => ['slave-priority' '7']
         CONFIG GET slave-pri* SLAVE-PRIORITY slave-priority => ['SLAVE-PRIORITY' '7']
         CONFIG GET lua-time* => ['lua-time-limit' '5000']
         CONFIG GET primaryauth => ['primaryauth' '']",
    );
    assert_eq!(client.call("CONFIG GET *slave*").items().len(), 2 * 11);
    // Without a wildcard it is a name, in which a backslash escapes nothing.
    client.check(r"CONFIG GET 'max\memory'", "[]");
}

#[test]
fn info_reports_true_values() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(client.info("tcp_port"), server.port.to_string());
    assert_eq!(client.info("process_id"), server.pid().to_string());
    assert_eq!(client.info("role"), "master");
    assert_eq!(client.info("loading"), "0");
    let empty = client.info_number("used_memory");
    client.fill_sorted_set("z", 0..50_000);
    wait_until("used_memory grows", || {
        client.info_number("used_memory") > empty + 500_000
    });

    client.apply(["SET a 1 EX 1000", "SELECT 2", "SET b 1", "CONFIG RESETSTAT"]);
    assert!(client.info("db0").starts_with("keys=2,expires=1,"));
    assert!(client.info("db2").starts_with("keys=1,expires=0,"));
    client.pipeline(&["GET b", "GET b", "GET none", "ZADD b 1 x"]);
    client.await_info("keyspace_hits", 2);
    client.await_info("keyspace_misses", 1);
    assert!(client.info("cmdstat_get").starts_with("calls=3,"));
    assert_mentions(
        &client.info("cmdstat_zadd"),
        &["calls=1,", "failed_calls=1"],
    );

    let section = client.call("INFO CLIENTS").text();
    assert!(section.starts_with("# Clients\r\n") && !section.contains("# Server"));
}

#[test]
fn object_encoding_and_memory_usage_follow_the_size() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("small", 0..5);
    client.fill_sorted_set("large", 0..5000);
    client.fill_set("few", 0..5);
    client.fill_set("many", 0..5000);
    client.script(
        "OBJECT ENCODING small => 'listpack'
         OBJECT ENCODING large => 'skiplist'
         OBJECT ENCODING few => 'listpack'
         OBJECT ENCODING many => 'hashtable'
         OBJECT ENCODING none => nil
         MEMORY USAGE none => nil",
    );
    assert!((20..2000).contains(&client.call("MEMORY USAGE small").int()));
    let large = client.call("MEMORY USAGE large SAMPLES 0").int();
    assert!((50_000..2_000_000).contains(&large), "{large}");
}

#[test]
fn slowlog_keeps_the_newest_slow_commands() {
    let server = Setup::new().flag("slowlog-max-len", 3).start();
    let mut client = server.client();
    client.apply([
        "CLIENT SETNAME slow",
        "CONFIG SET slowlog-log-slower-than 0",
    ]);
    for n in 0..5 {
        client.check(&format!("ZADD z {n} m{n}"), "1");
    }
    client.check("SMOVE a b x", "0");
    let log = client.call("SLOWLOG GET 2");
    let [newest, older] = [0, 1].map(|n| log.items()[n].items());
    newest[3].check("['SMOVE' 'a' 'b' 'x']");
    older[3].check("['ZADD' 'z' '4' 'm4']");
    assert!(newest[0].int() > older[0].int());
    assert!((newest[1].int() - now_ms() / 1000).abs() < 100);
    newest[5].check("'slow'");
    client.check("SLOWLOG LEN", "3");

    client.fill_set(&"k".repeat(500), 0..100);
    let log = client.call("SLOWLOG GET 1");
    let args = log.items()[0].items()[3].texts();
    assert_eq!(args[1], format!("{}... (372 more bytes)", "k".repeat(128)));
    assert_eq!(args[31..], ["... (71 more arguments)"]);
    client.script(
        "CONFIG SET slowlog-log-slower-than -1 => OK
         SLOWLOG RESET => OK
         SLOWLOG GET => []",
    );
}
