//! Draws one sample.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Row, Sparkline, Table};
use serde_json::{Value, json};

use super::sample::{Busy, Sample};
use crate::output::{cell, printable};

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it saturates")]
pub fn whole(rate: f64) -> u64 {
    rate.round() as u64
}

/// The first column takes what the others leave.
fn table<const N: usize>(
    frame: &mut Frame,
    area: Rect,
    (title, heads): (&str, [&str; N]),
    rows: impl Iterator<Item = [String; N]>,
) {
    let widths = (0..N).map(|at| if at == 0 { Constraint::Fill(1) } else { Constraint::Length(9) });
    let rows = rows.take(area.height.into()).map(Row::new);
    frame.render_widget(
        Table::new(rows, widths)
            .header(Row::new(heads).bold())
            .block(Block::bordered().title(format!(" {title} "))),
        area,
    );
}

/// `rates` are the commits a second so far, oldest first.
pub fn draw(frame: &mut Frame, it: &Sample, rates: &VecDeque<u64>, has_colour: bool) {
    let [head, lag, chart, middle, bottom] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(1),
        Constraint::Length(5),
        Constraint::Fill(1),
        Constraint::Fill(1),
    ])
    .areas(frame.area());
    let colour = match it.health.as_str() {
        _ if !has_colour => Color::Reset,
        Some("ok") => Color::Green,
        Some("attention") => Color::Yellow,
        _ => Color::Red,
    };
    let text = |value: &Value| printable(value.as_str().unwrap_or_default());
    frame.render_widget(
        Line::from(vec![
            format!("atomicfs top  {}  ", text(&it.mount)).bold(),
            text(&it.health).to_uppercase().fg(colour).bold(),
            format!("  {}", text(&it.problem)).into(),
        ]),
        head,
    );
    let [durable, replica] =
        [&it.durable_lag_seconds, &it.replica_lag_seconds].map(|it| cell("lag_seconds", it));
    frame.render_widget(
        format!(
            "commit {}   lag of the disk {durable}   lag of the replica {replica}   q quits",
            it.ts
        ),
        lag,
    );
    let shown = Vec::from_iter(
        rates
            .iter()
            .skip(rates.len().saturating_sub(chart.width.saturating_sub(2).into()))
            .copied(),
    );
    let block = Block::bordered().title(format!(" {} commits/s ", whole(it.commits_per_second)));
    frame.render_widget(
        Sparkline::default().data(shown).style(Style::new().fg(colour)).block(block),
        chart,
    );

    let halves = |area| Layout::horizontal([Constraint::Fill(1); 2]).areas(area);
    let ([tables, requests], [processes, open]) = (halves(middle), halves(bottom));
    let commits = |it: &Busy| format!("{:.1}", it.commits_per_second);
    let bytes = |it: &Busy| cell("bytes", &json!(it.bytes_per_second.map(whole)));
    table(
        frame,
        tables,
        ("Busiest tables", ["TABLE", "COMMITS/S", "BYTES/S"]),
        it.tables.iter().map(|it| [printable(&it.name), commits(it), bytes(it)]),
    );
    table(
        frame,
        processes,
        ("Busiest processes", ["PROCESS", "COMMITS/S"]),
        it.processes.iter().map(|it| [printable(&it.name), commits(it)]),
    );
    let within = |bound: Option<f64>| {
        bound.map_or("longer".to_owned(), |it| format!("≤{}", cell("_seconds", &it.into())))
    };
    let latencies = it.operations.iter().map(|it| {
        [
            it.name.clone(),
            whole(it.per_second).to_string(),
            within(it.p50_seconds),
            within(it.p99_seconds),
        ]
    });
    table(frame, requests, ("Latencies", ["REQUEST", "A SECOND", "P50", "P99"]), latencies);
    let transactions = it.transactions.iter().map(|row| {
        [format!(".txn/{}", text(&row["name"])), text(&row["process"]), text(&row["state"])]
    });
    let drafts = it
        .drafts
        .iter()
        .map(|row| [text(&row["path"]), text(&row["process"]), cell("bytes", &row["bytes"])]);
    let title =
        format!("Open transactions: {}, drafts: {}", it.transactions.len(), it.drafts.len());
    table(frame, open, (&title, ["PATH", "PROCESS", "SO FAR"]), transactions.chain(drafts));
}
