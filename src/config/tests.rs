//! Settings as a user gives them: in flags, in files and through CONFIG SET.

use std::fs;
use std::path::Path;

use super::invocation::default_text;
use super::*;

type Started = Result<(Config, Vec<String>), String>;

fn invoke(args: &[&str], env_password: Option<&str>) -> Result<Invocation, String> {
    parse_invocation(args.iter().map(Into::into), env_password.map(Into::into))
        .map_err(|error| error.to_string())
}

fn start(args: &[&str], env_password: Option<&str>) -> Started {
    match invoke(args, env_password)? {
        Invocation::Serve {
            config, warnings, ..
        } => Ok((config, warnings)),
        other => panic!("expected a server, got {other:?}"),
    }
}

fn start_with(text: impl AsRef<[u8]>, flags: &[&str], env_password: Option<&str>) -> Started {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let args = [&[file.path().to_str().unwrap()], flags].concat();
    start(&args, env_password)
}

fn from_flags(flags: &[&str]) -> Config {
    start(flags, None).unwrap().0
}

fn from_file(text: impl AsRef<[u8]>) -> Config {
    start_with(text, &[], None).unwrap().0
}

fn file_error(text: impl AsRef<[u8]>) -> String {
    start_with(text, &[], None).unwrap_err()
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(name.as_bytes()).unwrap()).unwrap()
}

fn config_set(pairs: &[(&str, &str)]) -> Result<Config, String> {
    let pairs: Vec<_> = pairs
        .iter()
        .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
        .collect();
    Config::default().with_changes(&pairs)
}

#[track_caller]
fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "{text:?} lacks {part:?}");
}

#[test]
fn flags_take_the_forms_that_redis_server_takes() {
    let cases: &[(&[&str], &str, &str)] = &[
        (&["--save", "60", "1000"], "save", "60 1000"),
        (&["--save", "60 1000"], "save", "60 1000"),
        (&["--save", ""], "save", ""),
        (&["--save", "--port", "1"], "save", ""),
        (&["--save", "1 2", "--save", "3", "4"], "save", "1 2 3 4"),
        (&["--port=1"], "port", "1"),
        (&["--port 1"], "port", "1"),
        (&["--PORT", "1", "--port", "2"], "port", "2"),
        (&["--bind", "*", "-::*"], "bind", "* -::*"),
        (&["--bind", "-127.0.0.1 localhost"], "bind", "127.0.0.1"),
        (&["--requirepass", "--help"], "requirepass", "--help"),
        (&["--requirepass=a=b c"], "requirepass", "a=b c"),
        (&[r#"--requirepass "a b\x21""#], "requirepass", "a b!"),
        (&["--requirepass\t'secret' "], "requirepass", "secret"),
        (&[r#"--requirepass """#], "requirepass", ""),
        (&["--requirepass ", "--port", "1"], "requirepass", ""),
        (&["--requirepass it's mine"], "requirepass", "it's mine"),
        (&["--requirepass", r#""kept""#], "requirepass", r#""kept""#),
        (&[r#"--requirepass="kept""#], "requirepass", r#""kept""#),
        (&["--save", r#""""#], "save", ""),
        (&["--save", "''"], "save", ""),
        (&[r#"--save """#], "save", ""),
        (&[r#"--save "60 1""#], "save", "60 1"),
        (&["--bind", r#""127.0.0.1" ::1"#], "bind", "127.0.0.1 ::1"),
        (&["--skip-unsupported-keys"], "skip-unsupported-keys", "yes"),
        (
            &["--shutdown-on-sigint", "FORCE", "default", "save"],
            "shutdown-on-sigint",
            "save force",
        ),
        (&["--maxmemory", "2GB"], "maxmemory", "2147483648"),
        (&["--maxmemory", "3k"], "maxmemory", "3000"),
        (&["--unixsocketperm", "0770"], "unixsocketperm", "770"),
        (
            &["--tls-protocols", "TLSv1.1 tlsv1.3"],
            "tls-protocols",
            "TLSv1.3",
        ),
    ];
    for (flags, name, shown) in cases {
        assert_eq!(get(&from_flags(flags), name), *shown, "{flags:?}");
    }
}

#[test]
fn bad_flags_are_explained_in_one_line() {
    let cases: &[(&[&str], &str)] = &[
        (&["--prot", "1"], "unknown flag '--prot'"),
        (&["-p", "1"], "unknown flag '-p'"),
        (&["--a\nb"], r"'--a' followed by '\n'"),
        (&["--port"], "--port: needs a value"),
        (&["--port", "1\r\n"], r"(found '1\r\n')"),
        (
            &["--requirepass \"open"],
            "'--requirepass': a quote is never closed",
        ),
        (&["--port", "65536"], "between 0 and 65535"),
        (&["--port", "1", "redis.conf"], "goes before the flags"),
        (&["--port", "0"], "nothing to listen on"),
        (&["--shards", "0"], "between 1 and 256"),
        (&["--bind", ""], "an address is needed"),
        (&["--bind", "example"], "must be an IP address"),
        (&["--dbfilename", "../x"], "not a path"),
        (&["--maxmemory", "99999999999gb"], "memory value"),
        (&["--tls-protocols", "TLSv1.1"], "only TLSv1.2 and TLSv1.3"),
        (&["--salvage", "out"], "unknown flag"),
        (&["check", "--salvage"], "needs a directory"),
        (&["no\nfile"], r"configuration file 'no\nfile'"),
        (&["a.conf", "b.conf"], "only one"),
    ];
    for (args, expected) in cases {
        let error = invoke(args, None).unwrap_err();
        assert_holds(&error, expected);
        assert!(!error.contains(['\r', '\n']), "{error:?}");
    }
}

#[test]
fn check_takes_paths_before_and_after_its_flags() {
    let args = ["check", "a", "--salvage", "out", "b", "--dir", "/data", "c"];
    let Ok(Invocation::Check {
        config,
        paths,
        salvage,
    }) = invoke(&args, None)
    else {
        panic!("expected a check");
    };
    assert_eq!(paths, ["a", "b", "c"].map(PathBuf::from));
    assert_eq!(salvage, Some("out".into()));
    assert_eq!(config.dir, Path::new("/data"));
}

#[test]
fn help_and_version_need_no_valid_settings() {
    let printed = |args: &[&str]| match invoke(args, None) {
        Ok(Invocation::Print(text)) => text,
        other => panic!("expected text, got {other:?}"),
    };
    assert_eq!(
        printed(&["-v"]),
        concat!("zshard ", env!("CARGO_PKG_VERSION"))
    );
    let help = printed(&["missing.conf", "--port", "x", "--help"]);
    for setting in SETTINGS {
        assert_holds(&help, &format!("--{} ", setting.name));
    }
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let password = |flags: &[&str], env| {
        let (config, _) = start_with("requirepass file", flags, env).unwrap();
        get(&config, "requirepass")
    };
    assert_eq!(password(&[], None), "file");
    assert_eq!(password(&[], Some("")), "file");
    assert_eq!(password(&[], Some("env")), "env");
    assert_eq!(password(&["--requirepass", "flag"], Some("env")), "flag");
}

#[test]
fn save_lines_add_up_and_a_flag_replaces_them() {
    let lines = "save 1 2\nsave \"\"\nsave 3 4\nsave 5 6 7 8";
    assert_eq!(get(&from_file(lines), "save"), "3 4 5 6 7 8");
    let (config, _) = start_with(lines, &["--save", "9", "10"], None).unwrap();
    assert_eq!(get(&config, "save"), "9 10");
}

#[test]
fn quotes_and_escapes_are_read_as_in_redis() {
    let cases: &[(&str, &[u8])] = &[
        (r#""a b""#, b"a b"),
        (r#""\x00\xfF\n\t\"\\\xg""#, b"\0\xff\n\t\"\\xg"),
        (r"'it\'s \n'", b"it's \\n"),
        (r#"a"b c""#, b"ab c"),
        (r"#a\n", b"#a\\n"),
    ];
    for (written, password) in cases {
        let config = from_file(format!("requirepass {written}"));
        assert_eq!(config.requirepass.unwrap().as_bytes(), *password);
    }
    assert_eq!(from_file("requirepass ''").requirepass, None);
}

#[test]
fn encodings_and_line_endings_do_not_change_the_meaning() {
    let text = "# it's a comment\n\n  Port\t7000 \nAPPENDONLY No\nrequirepass pâté\n";
    let expected = from_flags(&["--port=7000", "--appendonly=no", "--requirepass=pâté"]);
    let marked = format!("\u{feff}{text}");
    let forms: [Vec<u8>; 6] = [
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for form in forms {
        assert_eq!(from_file(form), expected);
    }
    assert_holds(&file_error("#\0 \0"), "not UTF-8 text");
    assert_holds(
        &file_error(b"# \xe9\nrequirepass \xe9"),
        "line 2: not UTF-8",
    );
}

#[test]
fn a_wrong_line_is_named_by_number() {
    let cases = [
        ("prot 1", "line 3: unknown directive 'prot'"),
        ("port x", "line 3: port: argument couldn't be parsed"),
        ("port 1 # why", "line 3: port: a comment must be on a line"),
        ("dir a b", "line 3: dir: takes one value"),
        ("dir \"a", "line 3: a quote is never closed"),
        ("dir 'a'b", "line 3: a closing quote"),
        ("include missing.conf", "line 3: cannot read"),
    ];
    for (line, expected) in cases {
        assert_holds(&file_error(format!("# one\r\n\r\n{line}\r\n")), expected);
    }
}

#[test]
fn passwords_stay_out_of_errors_warnings_and_debug_output() {
    let lines = [
        "requirepass hunter2",
        "requirepass hunter2 hunter2",
        "requirepass \"hunter2",
        "requirepass=hunter2",
        "requirepas hunter2",
        "masterauth hunter2",
        "cluster-auth=hunter2",
        "tls-port 1\ntls-key-file-pass hunter2",
    ];
    let flags: [&[&str]; 6] = [
        &["--requirepass 'hunter2"],
        &["--requirepas=hunter2"],
        &["--masterauth", "--hunter2"],
        &["-ahunter2"],
        &["--bind", "::1", "-requirepass", "hunter2"],
        &["--port", "1 --requirepass hunter2"],
    ];
    let from_lines = lines.map(|line| start_with(line, &[], None));
    for outcome in from_lines
        .into_iter()
        .chain(flags.map(|args| start(args, None)))
    {
        let shown = format!("{outcome:?}");
        assert!(!shown.contains("hunter2"), "{shown}");
        assert!(!shown.contains("104, 117"), "{shown}");
    }
}

#[test]
fn includes_apply_in_place_and_in_name_order() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name, text| fs::write(dir.path().join(name), text).unwrap();
    write("2.conf", "port 2\ntimeout 2");
    write("1.conf", "port 1\nmaxclients 1");
    write("loop", "include loop");
    let dir_line = format!("dir {:?}", dir.path());
    let config = from_file(format!(
        "{dir_line}\ninclude *.conf\ninclude *.none\ntimeout 3"
    ));
    assert_eq!((config.port, config.maxclients, config.timeout), (2, 1, 3));
    let error = file_error(format!("{dir_line}\ninclude loop"));
    assert_holds(&error, "loop', line 1: include: nested too deeply");
}

#[test]
fn relative_paths_start_at_dir() {
    let config = from_flags(&["--unixsocket=s", "--dir=data", "--tls-key-file=/k"]);
    let files = from_flags(&["--logfile=log", "--pidfile=pid", "--dir=/data"]);
    assert_eq!(get(&files, "logfile"), "/data/log");
    assert_eq!(get(&files, "pidfile"), "/data/pid");
    assert_eq!(config.dir, std::env::current_dir().unwrap().join("data"));
    assert_eq!(config.unixsocket, Some(config.dir.join("s")));
    assert_eq!(config.tls_key_file, Some("/k".into()));
}

#[test]
fn each_dir_is_relative_to_the_one_before() {
    let included = tempfile::NamedTempFile::new().unwrap();
    fs::write(&included, "dir ./").unwrap();
    let text = format!("dir /data\ninclude {:?}", included.path());
    assert_eq!(get(&from_file(&text), "dir"), "/data");
    for (flag, dir) in [("sub", "/data/sub"), ("/other/", "/other")] {
        let (config, _) = start_with(&text, &["--dir", flag], None).unwrap();
        assert_eq!(get(&config, "dir"), dir);
    }
    assert_holds(&file_error("dir ''"), "must be a path");
}

#[test]
fn directives_without_effect_share_one_warning() {
    let text = "daemonize yes\nhz 10\nHZ 20\ndatabases 32\nmaxmemory-policy allkeys-lrm\n\
        client-output-buffer-limit normal 2mb 1mb 5";
    let (config, warnings) = start_with(text, &[], None).unwrap();
    let expected = "These settings have no effect: daemonize, hz, databases (there are always 16), \
        maxmemory-policy (LRM is not implemented)";
    assert_eq!(warnings, [expected]);
    let limit = config.client_output_buffer_limit.normal;
    assert_eq!(
        (limit.hard, limit.soft, limit.soft_seconds),
        (2 * MB, MB, 5)
    );
    let (_, warnings) = start_with("databases 16\nmaxmemory-policy noeviction", &[], None).unwrap();
    assert!(warnings.is_empty());
}

#[test]
fn directives_that_guard_or_change_the_role_stop_the_start() {
    let texts = [
        "rename-command FLUSHALL \"\"",
        "loadmodule a.so",
        "sentinel monitor a 127.0.0.1 1 1",
        "unixsocketgroup wheel",
        "tls-ciphers HIGH\ntls-port 1",
        "tls-auth-clients-user CN\ntls-port 1",
    ];
    for text in texts {
        let name = text.split(' ').next().unwrap();
        assert_holds(
            &file_error(text),
            &format!("line 1: {name}: cannot be ignored"),
        );
    }
}

#[test]
fn harmless_forms_of_those_directives_only_warn() {
    let texts = [
        "zset-max-listpack-entries 64",
        "cluster-of-a-later-release 1",
        "supervised upstart",
        "tls-ciphers HIGH",
        "tls-ciphers HIGH\ntls-port 1\ntls-protocols TLSv1.3",
    ];
    for text in texts {
        let (_, warnings) = start_with(text, &[], None).unwrap();
        assert_holds(&warnings[0], text.split(' ').next().unwrap());
    }
}

#[test]
fn each_setting_changes_its_own_value_and_reads_back_what_it_shows() {
    let defaults = Config::default();
    let candidates = [
        "allkeys-lru",
        "7",
        "9",
        "2097152",
        "yes",
        "no",
        "::1",
        "1 2",
        "/a",
        "TLSv1.3",
        "warning",
        "save now force",
        "systemd",
        "hostname",
        "allchannels",
        "AKE",
        "normal 1 2 3 slave 268435456 67108864 60 pubsub 4 5 6",
    ];
    for setting in SETTINGS {
        let mut config = defaults.clone();
        assert!((setting.parse)(&mut config, &(setting.show)(&defaults)).is_ok());
        assert_eq!(config, defaults, "{}", setting.name);
        if setting.name == "databases" {
            continue;
        }
        let took_one = candidates.iter().any(|value| {
            config = defaults.clone();
            (setting.parse)(&mut config, value.as_bytes()).is_ok()
                && config != defaults
                && get(&config, setting.name) == *value
        });
        assert!(took_one, "{}", setting.name);
        let differs = |other: &&settings::Setting| (other.show)(&config) != (other.show)(&defaults);
        let changed = SETTINGS.iter().filter(differs);
        assert_eq!(changed.count(), 1, "{}", setting.name);
    }
}

#[test]
fn config_set_changes_live_settings() {
    let pairs = [
        ("MaxMemory", "1mb"),
        ("save", "5 6"),
        ("appendfsync", "always"),
        ("appendonly", "yes"),
        ("maxmemory-policy", "noeviction"),
    ];
    let expected = from_flags(&["--maxmemory=1mb", "--save=5 6", "--appendfsync=always"]);
    assert_eq!(config_set(&pairs), Ok(expected));
}

#[test]
fn config_set_fails_with_the_texts_of_redis() {
    let cases = [
        ("port", "6379", "can't set immutable config"),
        ("appendonly", "no", "can't set immutable config"),
        ("databases", "1", "can't set immutable config"),
        (
            "timeout",
            "x",
            "argument couldn't be parsed into an integer",
        ),
        (
            "timeout",
            "-1",
            "argument must be between 0 and 2147483647 inclusive",
        ),
        ("maxmemory", "1.5gb", "argument must be a memory value"),
        ("protected-mode", "x", "argument must be 'yes' or 'no'"),
        (
            "shutdown-on-sigterm",
            "save nosave",
            "shutdown options SAVE and NOSAVE can't be used simultaneously",
        ),
        (
            "shutdown-on-sigterm",
            "",
            "argument(s) must be one of the following: default, save, nosave, now, force",
        ),
        ("save", "1", "Invalid save parameters"),
        ("save", "0 1", "Invalid save parameters"),
        ("maxmemory-policy", "allkeys-lrm", "LRM is not implemented"),
        ("MAXCLIENTS", "2", "duplicate parameter"),
    ];
    for (name, value, reason) in cases {
        assert_eq!(
            config_set(&[("maxclients", "1"), (name, value)]).unwrap_err(),
            format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}")
        );
    }
    assert_eq!(
        config_set(&[("a\r\n", "1")]).unwrap_err(),
        r"Unknown option or number of arguments for CONFIG SET - 'a\r\n'"
    );
}

#[test]
fn random_lines_give_settings_or_a_one_line_error() {
    let pieces = [
        " ",
        " ",
        "\"",
        "'",
        "\\",
        "\\x",
        "\\n",
        "\r",
        "\n",
        "#",
        "-",
        "1",
        "gb",
        "yes",
        "é",
        "::",
        "normal",
        "9223372036854775807",
    ];
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..2000 {
        let mut line = format!("{} ", rng.choice(SETTINGS).unwrap().name);
        line.extend((0..rng.usize(..8)).map(|_| rng.choice(pieces).unwrap()));
        if let Err(error) = start_with(&line, &[], None) {
            assert_holds(&error, ", line ");
            assert!(!error.contains(char::is_control), "{line:?}: {error:?}");
        }
    }
}

#[test]
fn the_manual_lists_exactly_the_settings_of_the_table() {
    let row = |setting: &settings::Setting| {
        let live = if setting.change == Change::Live {
            "yes"
        } else {
            "no"
        };
        let (name, default, help) = (setting.name, default_text(setting), setting.help);
        format!("| `{name}` | {default} | {live} | {help} |")
    };
    let expected: Vec<_> = SETTINGS
        .iter()
        .filter(|setting| setting.change != Change::WithoutEffect)
        .map(row)
        .collect();
    let documented: Vec<_> = include_str!("../../docs/configuration.md")
        .lines()
        .skip_while(|line| *line != "## Settings")
        .skip_while(|line| !line.starts_with("| `"))
        .take_while(|line| line.starts_with('|'))
        .collect();
    assert!(
        documented == expected,
        "the rows should be:\n{}",
        expected.join("\n")
    );
}
