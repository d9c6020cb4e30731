//! The first lines of `atomicfs status`: a verdict, what to do, and the few figures that say how things stand.

use std::io::{self, Write};

use anstyle::AnsiColor;
use serde_json::Value;

use crate::output::{cell, fit, printable, roughly, terminal_width};

const MAX_CONCERNS: usize = 3;

pub fn print(status: &Value) -> io::Result<()> {
    let text = |value: &Value| printable(value.as_str().unwrap_or_default());
    let (verdict, colour) = match status["health"].as_str() {
        Some("failing") => ("FAILING", AnsiColor::Red),
        Some("attention") => ("ATTENTION", AnsiColor::Yellow),
        _ => ("OK", AnsiColor::Green),
    };
    let concerns = status["concerns"].as_array().map(Vec::as_slice).unwrap_or_default();
    let mut lines = Vec::new();
    for it in concerns.iter().take(MAX_CONCERNS) {
        lines.extend([text(&it["problem"]), format!("  To do: {}", text(&it["advice"]))]);
    }
    lines.extend(
        (concerns.len() > MAX_CONCERNS)
            .then(|| format!("and {} more, which --json lists", concerns.len() - MAX_CONCERNS)),
    );
    lines.extend(concerns.is_empty().then(|| "there is nothing to do".to_owned()));
    lines[0] = format!("{verdict}: {}", lines[0]);
    lines.push(String::new());
    lines.extend(figures(status).into_iter().map(|(label, text)| format!("{label:<9}{text}")));

    let (mut out, width, style) = (
        anstream::stdout().lock(),
        // A narrower terminal wraps the lines, because advice is no use with its middle cut out.
        terminal_width().map_or(usize::MAX, |it| it.max(100)),
        colour.on_default().bold(),
    );
    for (number, line) in lines.iter().map(|it| fit(it, width)).enumerate() {
        match line.strip_prefix(verdict).filter(|_| number == 0) {
            Some(rest) => writeln!(out, "{style}{verdict}{style:#}{rest}")?,
            None => writeln!(out, "{line}")?,
        }
    }
    Ok(())
}

fn figures(status: &Value) -> Vec<(&'static str, String)> {
    let shown = |field: &str| cell(field, &status[field]);
    let span = |value: &Value| roughly(value.as_f64().unwrap_or(0.0));
    let count = |field: &str, noun: &str| {
        format!("{} {noun}{}", status[field], if status[field] == 1 { "" } else { "s" })
    };
    let mut aim = format!("all of {}", span(&status["retain_seconds"]));
    if status["history_seconds"].as_f64() > status["retain_seconds"].as_f64() {
        aim = format!("{aim}, some of {}", span(&status["history_seconds"]));
    }
    let mut lines = vec![
        (
            "Mount",
            format!(
                "{}{}",
                shown("mount"),
                if status["read_only"] == true { ", read-only" } else { "" }
            ),
        ),
        (
            "Catalog",
            format!(
                "{}, {}, {}, {} dropped; at commit {}",
                count("databases", "database"),
                count("tables", "table"),
                count("snapshots", "snapshot"),
                status["dropped"],
                status["ts"]
            ),
        ),
        (
            "History",
            format!(
                "reaches back {}, to commit {}; keeps {aim}",
                span(&status["history_reach_seconds"]),
                status["history_ts"]
            ),
        ),
        (
            "Open",
            format!(
                "{}, {}, {}",
                count("drafts", "draft"),
                count("transactions", "transaction"),
                count("handles", "handle")
            ),
        ),
        ("Disk", format!("{} free in {}", shown("free_bytes"), shown("data"))),
    ];
    let (replica, cluster) = (&status["replica"], &status["cluster"]);
    if replica.is_object() {
        lines.push((
            "Replica",
            format!(
                "{} behind, at {}",
                span(&replica["lag_seconds"]),
                cell("url", &replica["url"])
            ),
        ));
    }
    if cluster.is_object() {
        lines.push((
            "Cluster",
            format!(
                "hosts: {}; closed files that wait for it: {}",
                cluster["hosts"], cluster["waiting_closes"]
            ),
        ));
    }
    lines
}
