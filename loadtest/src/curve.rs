//! A sweep's rates against the number of shards, as a table and as an SVG.

use crate::chart::{BLUE, ORANGE, canvas, text, upright};
use crate::figures::{Metric, rounded};
use crate::outcome::Outcome;
use crate::report::table;

const BAR_CHARS: f64 = 30.0;

const TOP: f64 = 90.0;
const PANEL_HEIGHT: f64 = 280.0;
const PLOT_HEIGHT: f64 = 190.0;
const PLOT_LEFT: f64 = 100.0;
const PLOT_WIDTH: f64 = 660.0;

/// Each server's name and rate: first the sweep's, in its order, and then the peers'.
fn rates(outcome: &Outcome) -> Vec<(&str, f64)> {
    let servers = outcome.line(Metric::Rate).into_iter();
    servers
        .flat_map(|line| &line.servers)
        .map(|(name, spread)| (name.as_str(), spread.median))
        .collect()
}

fn highest(rates: &[(&str, f64)]) -> f64 {
    rates.iter().map(|(_, rate)| *rate).fold(1.0, f64::max)
}

pub fn print(outcomes: &[Outcome]) -> String {
    let metrics = [Metric::Rate, Metric::Cpu, Metric::P99, Metric::ClientCpu];
    let labels = metrics.map(|metric| metric.names().1);
    let header = [&["row", "server"], &labels[..], &["rate ÷ first", "rate"]].concat();
    let mut body = Vec::new();
    for outcome in outcomes {
        let rates = rates(outcome);
        for &(server, rate) in &rates {
            let median = |metric| Some(rounded(outcome.line(metric)?.of(server)?.median));
            let mut cells = vec![outcome.row.name.into(), server.into()];
            cells.extend(metrics.map(|metric| median(metric).unwrap_or_default()));
            cells.push(format!("{}×", rounded(rate / rates[0].1)));
            cells.push("█".repeat((BAR_CHARS * rate / highest(&rates)).round() as usize));
            body.push(cells);
        }
    }
    table(&header, &body)
}

pub fn draw(outcomes: &[Outcome], shards: &[usize], conditions: &str) -> String {
    let mut parts = canvas(
        TOP + PANEL_HEIGHT * outcomes.len() as f64,
        "Requests a second, by the number of shards",
        conditions,
        "An orange line is a peer. The axis of shards is logarithmic.",
    );
    for (index, outcome) in outcomes.iter().enumerate() {
        parts.extend(panel(TOP + PANEL_HEIGHT * index as f64, outcome, shards));
    }
    parts.push("</svg>\n".into());
    parts.join("\n")
}

fn panel(top: f64, outcome: &Outcome, shards: &[usize]) -> Vec<String> {
    let rates = rates(outcome);
    let (ours, peers) = rates.split_at(shards.len().min(rates.len()));
    let (bottom, right) = (top + 45.0 + PLOT_HEIGHT, PLOT_LEFT + PLOT_WIDTH);
    let y = |rate: f64| bottom - PLOT_HEIGHT * rate / highest(&rates);
    let doublings = |count: usize| (count as f64 / shards[0] as f64).log2();
    let span = doublings(shards[shards.len() - 1]).max(1.0);
    let x = |count: usize| PLOT_LEFT + PLOT_WIDTH * doublings(count) / span;
    let level = |rate: f64, colour: &str| {
        format!(
            r#"<path d="M{PLOT_LEFT} {:.1}H{right}" stroke="{colour}"/>"#,
            y(rate)
        )
    };

    let mut parts = vec![
        text(16.0, top + 15.0, r#"font-weight="bold""#, outcome.row.name),
        level(0.0, "gray"),
        text(PLOT_LEFT - 8.0, bottom + 4.0, r#"text-anchor="end""#, "0"),
    ];
    for &(name, rate) in peers {
        parts.push(level(rate, ORANGE));
        parts.push(text(right + 36.0, y(rate) + 4.0, "", name));
    }
    let (mut points, centred) = (Vec::new(), r#"text-anchor="middle""#);
    for (&count, &(_, rate)) in shards.iter().zip(ours) {
        let (x, y) = (x(count), y(rate));
        points.push(format!("{x:.1},{y:.1}"));
        parts.extend([
            upright(x, y, bottom, "gainsboro", 1),
            format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{BLUE}"/>"#),
            text(x, y - 10.0, centred, &rounded(rate)),
            text(x, bottom + 18.0, centred, &count.to_string()),
        ]);
    }
    parts.push(format!(
        r#"<polyline points="{}" fill="none" stroke="{BLUE}" stroke-width="2"/>"#,
        points.join(" ")
    ));
    parts
}
