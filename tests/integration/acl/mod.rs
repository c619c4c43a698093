//! Users: a restricted one is refused on every path.

mod files;
mod peers;

use crate::support::{Client, Server, Setup, assert_mentions};

const NO_KEY: &str = "-NOPERM No permissions to access a key";

/// An administrator, and a client of the user `app`.
fn with_user(server: &Server, rules: &str) -> (Client, Client) {
    let (mut admin, mut app) = (server.client(), server.client());
    admin.check(&format!("ACL SETUSER app reset on >secret {rules}"), "OK");
    app.check("AUTH app secret", "OK");
    (admin, app)
}

#[test]
fn keys_outside_the_patterns_are_refused_on_every_path() {
    for setup in Setup::variants() {
        let server = setup.start();
        let (mut admin, mut app) = with_user(
            &server,
            "+@all -@dangerous +sort +sort_ro ~app:* %R~shared:*",
        );
        admin.apply([
            "ZADD other 1 a",
            "SET shared:a 1",
            "RPUSH app:l other",
            "SET secret 1",
        ]);
        for request in [
            "ZCARD other",
            "MGET app:a other",
            "ZADD other 1 b",
            "SET shared:a 2",
            "ZUNIONSTORE app:z 2 app:y other",
            "BZPOPMIN app:q other 0",
            "BZPOPDUE 0 1 other",
            "ZMOVE app:z other MIN",
            "XREAD BLOCK 0 STREAMS other 0",
            "WATCH other",
            "COPY secret app:a",
            "RENAME shared:a app:a",
            "SORT app:l STORE other",
            "EVAL_RO \"return 1\" 1 other",
            "ZSUM other",
        ] {
            app.check(request, NO_KEY);
        }
        app.script(&format!(
            r#"GET shared:a => '1'
            COPY shared:a app:a => 1
            SORT app:l BY * => -ERR BY option of SORT denied due to insufficient ACL permissions.
            SORT_RO app:l BY nosort GET * => -ERR GET option of SORT denied ...
            EVAL "return redis.call('GET', 'secret')" 0 => -ERR ACL failure in script: No permissions to access a key...
            EVAL_RO "return redis.call('SORT_RO', 'app:l', 'BY', 'x', 'GET', '*')" 0 => -ERR GET option of SORT denied ...
            EVAL "return redis.call('FLUSHALL')" 0 => -ERR ACL failure in script: User app has no permissions ...
            EVAL "return {{redis.acl_check_cmd('GET', 'app:a'), redis.acl_check_cmd('GET', 'secret')}}" 0 => [1 nil]
            PUBLISH news 1 => -NOPERM No permissions to access a channel
            KEYS * => -NOPERM User app has no permissions to run the 'keys' command
            MULTI => OK
            SET app:b 1 => QUEUED
            GET secret => {NO_KEY}
            EXEC => -EXECABORT ...
            EXISTS app:b => 0"#
        ));
        assert_eq!(
            server.metric("access_denials_total{reason=\"channel\"}"),
            1.0
        );
        let latest = admin.call("ACL LOG 1").to_string();
        assert_mentions(
            &latest,
            &["'reason' 'key' 'context' 'multi' 'object' 'secret' 'username' 'app'"],
        );
    }
}

#[test]
fn change_holds_at_once_for_what_is_queued_blocked_or_subscribed() {
    let server = Server::start();
    let (mut admin, mut app) = with_user(&server, "+@all ~* &news");
    let [mut blocked, mut listener] = [(); 2].map(|()| server.client());
    blocked.check("AUTH app secret", "OK");
    listener.check("AUTH app secret", "OK");
    listener.check("SUBSCRIBE news", "['subscribe' 'news' 1]");
    blocked.send_all(&["BLPOP jobs 0", "SET after 1", "GET app:a"]);
    admin.await_info("blocked_clients", 1);
    app.script("MULTI => OK\nSET app:a 1 => QUEUED\nSET other 1 => QUEUED");

    admin.apply([
        "ACL SETUSER app resetkeys ~app:* resetchannels",
        "RPUSH jobs kept",
    ]);
    [NO_KEY, NO_KEY, "nil"]
        .iter()
        .for_each(|reply| blocked.read().check(reply));
    listener.check_closed();
    assert_mentions(
        &app.call("EXEC").to_string(),
        &["[OK -NOPERM ACLs rules changed"],
    );
    admin.script("EXISTS jobs after other => 1\nACL DELUSER app => 1");
    app.check_closed();
}

#[test]
fn logins_go_by_the_default_user() {
    let server = Server::start();
    let mut admin = server.client();
    admin.apply([
        "ACL SETUSER app on >one >two +ping",
        "ACL SETUSER idle off >one",
        "ACL SETUSER default off",
    ]);
    server.client().script(
        "PING => -NOAUTH ...
         AUTH idle one => -WRONGPASS ...
         AUTH app three => -WRONGPASS ...
         AUTH app two => OK
         PING => PONG
         RESET => RESET
         PING => -NOAUTH ...",
    );
    assert_eq!(admin.info_number("acl_access_denied_auth"), 2);
    admin.apply(["ACL SETUSER default on", "CONFIG SET requirepass new"]);
    server
        .client()
        .script("PING => -NOAUTH ...\nAUTH new => OK\nACL WHOAMI => 'default'");
}

#[test]
fn no_password_reaches_a_log_the_slow_log_or_a_monitor() {
    let server = Setup::new()
        .flag("slowlog-log-slower-than", 0)
        .flag("loglevel", "debug")
        .start();
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.check("MONITOR", "OK");
    client.pipeline(&[
        "ACL SETUSER app on >hunter2 +@all",
        "ACL SETUSER app <hunter2x",
        "ACL DRYRUN app AUTH hunter2",
        "AUTH hunter2",
        "AUTH app hunter2x",
        "HELLO 2 AUTH app hunter2",
        "CONFIG SET masterauth hunter2",
        "ECHO done",
    ]);
    let mut seen = [
        client.call("SLOWLOG GET -1").to_string(),
        client.call("ACL LOG").to_string(),
        server.log(),
    ]
    .concat();
    while !seen.ends_with("\"done\"") {
        seen += &monitor.read().text();
    }
    assert!(
        seen.contains("(redacted)") && !seen.contains("hunter2"),
        "{seen}"
    );
}
