//! docs/commands.md is true: its list, what it calls absent, and its differences in scores.

use std::fs;

use zshard::command::{COMMANDS, Flags, Handler};

use crate::support::{Reply, Server, repo_path};

/// The text under a second-level heading.
fn section(title: &str) -> String {
    let page = fs::read_to_string(repo_path("docs/commands.md")).unwrap();
    let rest = page.split_once(&format!("\n## {title}\n")).unwrap().1;
    rest.split("\n## ").next().unwrap().into()
}

#[test]
fn manual_lists_every_row_of_the_command_table() {
    let rows = COMMANDS
        .iter()
        .filter(|spec| !matches!(spec.handler, Handler::Container))
        .map(|spec| {
            let name = spec.name.replace('|', " ").to_uppercase();
            let is_extension = spec.flags.contains(Flags::EXTENSION);
            let mark = if is_extension { " †" } else { "" };
            format!("`{name}`{mark}")
        });
    let list = section("Every command");
    let mut listed = (list.lines())
        .filter_map(|line| line.strip_suffix(" |")?.split_once(" | "))
        .filter(|(_, names)| names.starts_with('`'))
        .flat_map(|(_, names)| names.split(", "));
    for row in rows {
        assert_eq!(listed.next(), Some(row.as_str()));
    }
    assert_eq!(listed.next(), None);
}

#[test]
fn docs_of_each_extension_give_as_many_required_words_as_its_arity() {
    fn required_words(arguments: &Reply) -> usize {
        let words = |argument: &Reply| {
            let text = argument.to_string();
            let own = text.split("'arguments'").next().unwrap();
            match argument.field("type").text().as_str() {
                _ if own.contains("optional") => 0,
                "block" => 1 + required_words(argument.field("arguments")),
                _ => 1,
            }
        };
        arguments.items().iter().map(words).sum()
    }
    let server = Server::start();
    let mut client = server.client();
    for spec in (COMMANDS.iter()).filter(|spec| spec.flags.contains(Flags::EXTENSION)) {
        let docs = client.call(&format!("COMMAND DOCS {}", spec.name));
        let words = 1 + required_words(docs.field(spec.name).field("arguments"));
        assert!(spec.accepts(words) && !spec.accepts(words - 1), "{docs}");
    }
}

#[test]
fn commands_that_the_manual_calls_absent_are_unknown() {
    let server = Server::start();
    let mut client = server.client();
    let absent = section("What is absent");
    let rows = absent.lines().filter(|line| line.starts_with('|'));
    let names: Vec<_> = rows
        .flat_map(|row| row.split('`').skip(1).step_by(2))
        .collect();
    assert!(names.contains(&"FCALL"));
    for name in names {
        client.check(name, "-ERR unknown ...");
    }
}

#[test]
fn scores_are_stored_and_printed_alike_in_small_and_large_sets() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("large", 0..500);
    for key in ["small", "large"] {
        client.script(&format!(
            "ZADD {key} -0 zero 0.1 tenth => 2
             ZSCORE {key} zero => '0'
             ZSCAN {key} 0 MATCH tenth COUNT 1000 => ['0' ['tenth' '0.1']]"
        ));
    }
}
