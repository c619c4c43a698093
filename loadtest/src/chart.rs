//! The summary as an SVG: a bar for each ratio, on a logarithmic axis that starts from 1×.

use crate::figures::{Goal, Metric, rounded};
use crate::outcome::{Line, Outcome};

const WIDTH: f64 = 900.0;
const TOP: f64 = 100.0;
const STEP: f64 = 22.0;
const PLOT_LEFT: f64 = 300.0;
const PLOT_WIDTH: f64 = 510.0;
/// The axis, in powers of two. A longer bar is cut off and keeps its true label.
const LOWEST: i32 = -2;
const HIGHEST: i32 = 6;

pub const BLUE: &str = "#2f6fb5";
pub const ORANGE: &str = "#d9731a";

struct Bar {
    name: &'static str,
    about: &'static str,
    ratio: f64,
    is_good: bool,
    target: Option<f64>,
}

pub fn draw<'a>(outcomes: impl Iterator<Item = &'a Outcome>, conditions: &str) -> String {
    let bar_of = |name, line: &Line| {
        let ratio = line.ratio?;
        let target = if let Some(Goal::Times(_, target)) = line.target {
            Some(target)
        } else {
            None
        };
        Some(Bar {
            name,
            about: line.metric.names().1,
            ratio,
            is_good: line.met().unwrap_or(ratio >= 1.0),
            target,
        })
    };
    let bars = Vec::from_iter(outcomes.flat_map(|outcome| {
        outcome
            .headlines()
            .filter_map(move |line| bar_of(outcome.row.name, line))
    }));
    let legend = if bars.is_empty() {
        "No peer ran, so there are no ratios."
    } else {
        "A black mark is a target. Orange misses its target or, with none, is behind."
    };
    plot(
        bars,
        "zshard against the best peer (above 1× is better)",
        conditions,
        legend,
    )
}

fn plot(bars: Vec<Bar>, title: &str, conditions: &str, legend: &str) -> String {
    let bottom = TOP + STEP * bars.len() as f64;
    let mut parts = canvas(bottom + 16.0, title, conditions, legend);
    for power in LOWEST..=HIGHEST {
        let ratio = 2f64.powi(power);
        let colour = if power == 0 { "gray" } else { "gainsboro" };
        parts.push(upright(x(ratio), TOP - 4.0, bottom, colour, 1));
        parts.push(text(
            x(ratio),
            TOP - 10.0,
            r#"text-anchor="middle""#,
            &format!("{ratio}×"),
        ));
    }
    for (index, own) in bars.into_iter().enumerate() {
        parts.extend(bar(TOP + STEP * index as f64, own));
    }
    parts.push("</svg>\n".into());
    parts.join("\n")
}

/// The rows of the front page, in a stranger's words.
const PLAIN_NAMES: [(&str, &str); 12] = [
    ("one-at-a-time", "Leaderboard, one command per round trip"),
    ("play", "Add to a score, then get the rank"),
    ("top-100", "Read the top 100"),
    ("friends", "Rank a player's 150 friends"),
    ("feeds-fanout", "Add to many small capped feeds"),
    ("rate-limit", "Sliding-window rate limiter"),
    ("month", "Add up 30 daily boards"),
    ("tags", "Intersect two large sets of ids"),
    ("strings", "GET and SET of plain strings"),
    ("write-c50-2-shards", "Single writes from 50 clients"),
    ("smove-across", "Move a member between two small sets"),
    ("bullmq", "BullMQ jobs"),
];

/// Only requests for each second of CPU, and no targets. `None` unless all its rows have run.
pub fn draw_plainly<'a>(
    outcomes: impl Iterator<Item = &'a Outcome> + Clone,
    conditions: &str,
) -> Option<String> {
    let bar_of = |(row, name): (&str, &'static str)| {
        let outcome = outcomes.clone().find(|outcome| outcome.row.name == row)?;
        let ratio = outcome
            .lines
            .iter()
            .find(|line| line.metric == Metric::Cpu)?
            .ratio?;
        Some(Bar {
            name,
            about: "",
            ratio,
            is_good: ratio >= 1.0,
            target: None,
        })
    };
    let bars = PLAIN_NAMES.into_iter().map(bar_of).collect::<Option<_>>()?;
    let title = "Requests for each second of CPU, against the better of Redis and Valkey";
    Some(plot(
        bars,
        title,
        conditions,
        "Above 1× zshard does more with the same CPU. Orange bars are where it does less.",
    ))
}

/// The opening of an SVG, with its headings.
pub fn canvas(height: f64, title: &str, conditions: &str, legend: &str) -> Vec<String> {
    vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">"#
        ),
        format!(r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#),
        text(16.0, 28.0, r#"font-size="16" font-weight="bold""#, title),
        text(16.0, 48.0, r#"fill="dimgray""#, conditions),
        text(16.0, 65.0, r#"fill="dimgray""#, legend),
    ]
}

fn bar(
    top: f64,
    Bar {
        name,
        about,
        ratio,
        is_good,
        target,
    }: Bar,
) -> Vec<String> {
    let colour = if is_good { BLUE } else { ORANGE };
    let (left, width) = (x(ratio).min(x(1.0)), (x(ratio) - x(1.0)).abs());
    let baseline = top + 15.0;
    let mut parts = vec![
        text(16.0, baseline, "", name),
        text(165.0, baseline, r#"fill="dimgray""#, about),
        format!(
            r#"<rect x="{left:.1}" y="{}" width="{width:.1}" height="14" fill="{colour}"/>"#,
            top + 4.0
        ),
        text(
            WIDTH - 16.0,
            baseline,
            r#"text-anchor="end""#,
            &format!("{}×", rounded(ratio)),
        ),
    ];
    if let Some(target) = target {
        parts.push(upright(x(target), top + 2.0, top + 20.0, "black", 2));
    }
    parts
}

fn x(ratio: f64) -> f64 {
    let share = (ratio.log2() - f64::from(LOWEST)) / f64::from(HIGHEST - LOWEST);
    PLOT_LEFT + PLOT_WIDTH * share.clamp(0.0, 1.0)
}

pub fn upright(x: f64, from: f64, to: f64, colour: &str, width: u8) -> String {
    format!(r#"<path d="M{x:.1} {from}V{to}" stroke="{colour}" stroke-width="{width}"/>"#)
}

pub fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y}" {attributes}>{content}</text>"#)
}
