//! The summary as an SVG: a bar for each ratio, on a logarithmic axis that starts from 1×.

use crate::figures::{Goal, rounded};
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

pub fn draw<'a>(outcomes: impl Iterator<Item = &'a Outcome>, conditions: &str) -> String {
    let bars: Vec<_> = outcomes
        .flat_map(|outcome| {
            outcome
                .headlines()
                .filter_map(|line| Some((outcome.row.name, line, line.ratio?)))
        })
        .collect();
    let bottom = TOP + STEP * bars.len() as f64;
    let height = bottom + 16.0;
    let legend = if bars.is_empty() {
        "No peer ran, so there are no ratios."
    } else {
        "A black mark is a target. Orange misses its target or, with none, is behind."
    };

    let title = "zshard against the best peer (above 1× is better)";
    let mut parts = canvas(height, title, conditions, legend);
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
    for (index, (name, line, ratio)) in bars.into_iter().enumerate() {
        parts.extend(bar(TOP + STEP * index as f64, name, line, ratio));
    }
    parts.push("</svg>\n".into());
    parts.join("\n")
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

fn bar(top: f64, name: &str, line: &Line, ratio: f64) -> Vec<String> {
    let colour = if line.met().unwrap_or(ratio >= 1.0) {
        BLUE
    } else {
        ORANGE
    };
    let (left, width) = (x(ratio).min(x(1.0)), (x(ratio) - x(1.0)).abs());
    let baseline = top + 15.0;
    let mut parts = vec![
        text(16.0, baseline, "", name),
        text(165.0, baseline, r#"fill="dimgray""#, line.metric.names().1),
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
    if let Some(Goal::Times(_, target)) = line.target {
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
