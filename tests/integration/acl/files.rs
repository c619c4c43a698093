//! Users in the configuration file, and in a file of their own.

use std::fs;

use crate::support::{Setup, assert_mentions};

/// As Redis leaves it, for the password `foo`.
const REWRITTEN: &str = "requirepass foo\nuser default on sanitize-payload \
    #2c26b46b68ffc68ff99b453c1d30413413422d706483bfa0f98a5e886266e7ae ~* &* +@all\n";

#[test]
fn rewrite_keeps_a_new_password_and_new_users() {
    let setup = Setup::new().config(REWRITTEN);
    let server = setup.start();
    let mut client = server.client();
    client.apply(["AUTH foo", "CONFIG SET requirepass new", "CONFIG REWRITE"]);
    client.apply([
        r#"ACL SETUSER app on >a ~it's* -debug +@read "(~b* +set)""#,
        "CONFIG REWRITE",
        "CONFIG REWRITE",
    ]);
    let users = client.call("ACL LIST");
    server.crash();
    let server = setup.start();
    let mut client = server.client();
    client.script("AUTH foo => -WRONGPASS ...\nAUTH new => OK");
    assert_eq!(client.call("ACL LIST"), users);
}

#[test]
fn default_user_has_the_channels_of_its_line_and_the_password_of_requirepass() {
    for (channels, reply) in [
        ("resetchannels &news", "-NOPERM ..."),
        ("&*", "0"),
        ("", "0"),
    ] {
        let server = Setup::new()
            .config(format!(
                "user default on nopass ~* {channels} +@all\nrequirepass foo"
            ))
            .start();
        server.client().script(&format!(
            "PING => -NOAUTH ...\nAUTH foo => OK\nPUBLISH news 1 => 0\nPUBLISH other 1 => {reply}"
        ));
    }
}

#[test]
fn file_of_users_loads_whole_or_not_at_all() {
    let setup = Setup::new().flag("aclfile", "users.acl");
    let path = setup.path("users.acl");
    assert_mentions(&setup.refusal(), &["aclfile", "users.acl"]);
    fs::write(&path, "user app on hunter2\n").unwrap();
    let refusal = setup.refusal();
    assert!(
        refusal.contains("users.acl:1") && !refusal.contains("hunter2"),
        "{refusal}"
    );

    fs::write(
        &path,
        "\u{feff}user app on >a +get ~*\r\n\r\nuser old on >b\r\n",
    )
    .unwrap();
    let server = setup.start();
    let (mut admin, mut old) = (server.client(), server.client());
    old.check("AUTH old b", "OK");
    admin.apply([
        "ACL SETUSER new on >c (+set ~x)",
        "ACL SAVE",
        "ACL DELUSER new",
        "ACL LOAD",
    ]);
    fs::write(&path, "user app on\nuser app off\n").unwrap();
    admin.script("ACL LOAD => -ERR ...\nACL USERS => ['app' 'default' 'new' 'old']");
    fs::write(&path, "user app on\n").unwrap();
    admin.script("ACL LOAD => OK\nACL USERS => ['app' 'default']");
    old.check_closed();
}
