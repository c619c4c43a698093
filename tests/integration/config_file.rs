//! `zshard redis.conf`: Redis's syntax, and what stops the start.

use std::{env, fs};

use crate::support::{Setup, assert_mentions};

#[test]
fn file_may_have_quotes_units_any_case_crlf_and_a_byte_order_mark() {
    let text = "\u{feff}MaxMemory 2GB\r\n\r\n  # it's a comment\r\n\
                requirepass \"two words\\x21\"\r\n\
                dbfilename 'my dump.rdb'\r\n\
                APPENDFSYNC Always\r\n\
                timeout 100\r\ntimeout 200\r\n\
                save 900 1\r\nsave 300 10\r\n\
                proto-max-bulk-len\t2m";
    Setup::defaults().config(text).start().client().script(
        r#"AUTH "two words!" => OK
           CONFIG GET maxmemory => ['maxmemory' '2147483648']
           CONFIG GET dbfilename => ['dbfilename' 'my dump.rdb']
           CONFIG GET appendfsync => ['appendfsync' 'always']
           CONFIG GET timeout => ['timeout' '200']
           CONFIG GET save => ['save' '900 1 300 10']
           CONFIG GET proto-max-bulk-len => ['proto-max-bulk-len' '2000000']"#,
    );
}

#[test]
fn flags_override_the_file() {
    let setup = Setup::new().config("maxclients 50\ntimeout 100\nsave 900 1\n");
    setup.flag("maxclients", 60).start().client().script(
        "CONFIG GET maxclients => ['maxclients' '60']
         CONFIG GET timeout => ['timeout' '100']
         CONFIG GET save => ['save' '']",
    );
}

#[test]
fn wrong_line_is_named_by_number() {
    for line in [
        "maxmemory lots",
        "timeout",
        "timeout 1 2",
        "dbfilename \"open",
        "requirepas x",
    ] {
        let printed = Setup::new().config(format!("# one\n\n{line}\n")).refusal();
        assert_mentions(&printed, &["line 3"]);
    }
}

#[test]
fn directive_that_would_leave_it_less_protected_stops_the_start() {
    for (directive, rest) in [
        ("user", "app on +nonsense"),
        ("rename-command", "FLUSHALL \"\""),
    ] {
        let printed = Setup::new().config(format!("{directive} {rest}")).refusal();
        assert_mentions(&printed, &[directive, "line 1"]);
    }
}

#[test]
fn password_in_an_included_file_is_not_dropped() {
    let setup = Setup::new();
    let included = setup.path("secret.conf");
    fs::write(&included, "requirepass hidden\n").unwrap();
    let server = setup
        .config(format!("include {}", included.display()))
        .start();
    server
        .client()
        .script("PING => -NOAUTH ... \n AUTH hidden => OK");
}

#[test]
#[ignore = "needs Debian's redis.conf, or a readable copy named by ZSHARD_TEST_STOCK_CONF"]
fn debians_stock_file_starts_it_with_one_warning() {
    let path = env::var("ZSHARD_TEST_STOCK_CONF").unwrap_or("/etc/redis/redis.conf".into());
    let stock = Setup::defaults().config(fs::read(path).unwrap());
    let server = stock.flag("logfile", "").flag("pidfile", "pid").start();
    server.client().check("ZADD z 1 a", "1");
    let log = server.log();
    let warnings: Vec<_> = log.lines().filter(|l| l.contains("no effect")).collect();
    assert_eq!(warnings.len(), 1, "{log}");
    assert_mentions(warnings[0], &["daemonize", "hash-max-listpack-entries"]);
}

#[test]
#[ignore = "needs redis-server"]
fn file_that_redis_has_rewritten_with_a_password_starts_it() {
    let theirs = Setup::peer().config("requirepass first\n");
    let script = "AUTH first => OK \n CONFIG SET requirepass second => OK \n CONFIG REWRITE => OK";
    theirs.start().client().script(script);
    let rewritten = fs::read_to_string(theirs.path("redis.conf")).unwrap();
    assert_mentions(&rewritten, &["user default on"]);
    let server = Setup::new().config(rewritten).start();
    let script = "AUTH first => -WRONGPASS ... \n AUTH second => OK";
    server.client().script(script);
}
