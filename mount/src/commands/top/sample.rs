//! What `top` shows: the difference between two readings of a mount's counters.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;

use crate::control::{Action, Location};
use crate::output::{self, Row};

pub struct Reading {
    taken: Instant,
    status: Row,
    activity: Vec<Row>,
    /// By operation: the upper end of each bucket of durations, and the requests up to that.
    requests: BTreeMap<String, Vec<(f64, f64)>>,
}

#[derive(Serialize)]
pub struct Sample {
    pub mount: Value,
    pub health: Value,
    pub problem: Value,
    pub ts: Value,
    pub commits_per_second: f64,
    pub durable_lag_seconds: Value,
    pub replica_lag_seconds: Value,
    pub tables: Vec<Busy>,
    pub processes: Vec<Busy>,
    pub operations: Vec<Operation>,
    pub drafts: Vec<Row>,
    pub transactions: Vec<Row>,
}

#[derive(Serialize)]
pub struct Busy {
    pub name: String,
    pub commits_per_second: f64,
    pub bytes_per_second: Option<f64>,
}

/// Each duration is one that this share of the requests stayed within. It is `None` past the last bucket.
#[derive(Serialize)]
pub struct Operation {
    pub name: String,
    pub per_second: f64,
    pub p50_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

fn bucket(line: &str) -> Option<(&str, (f64, f64))> {
    let (operation, rest) = line
        .strip_prefix("atomicfs_request_duration_seconds_bucket{operation=\"")?
        .split_once("\",le=\"")?;
    let (bound, count) = rest.split_once("\"} ")?;
    Some((operation, (bound.parse().ok()?, count.parse().ok()?)))
}

fn number(row: &Row, field: &str) -> f64 {
    row.get(field).and_then(Value::as_f64).unwrap_or(0.0)
}

impl Reading {
    pub fn of(location: &Location) -> Result<Self> {
        let (activity, taken) = (location.ask(Action::Watch)?, Instant::now());
        let (status, mut requests) =
            (location.ask_one(Action::Health)?, BTreeMap::<_, Vec<_>>::new());
        let metrics = std::fs::read_to_string(location.mount.point.join(".system/metrics"))
            .context("cannot read the metrics")?;
        for (operation, bucket) in metrics.lines().filter_map(bucket) {
            requests.entry(operation.to_owned()).or_default().push(bucket);
        }
        Ok(Self { taken, status, activity, requests })
    }

    pub fn since(&self, earlier: &Self, location: &Location) -> Sample {
        let (status, seconds) =
            (Value::from(self.status.clone()), (self.taken - earlier.taken).as_secs_f64());
        let mut drafts = location.report("drafts.jsonl");
        drafts.retain(|row| row["state"] == "open");
        Sample {
            mount: status["mount"].clone(),
            health: status["health"].clone(),
            problem: status["concerns"][0]["problem"].clone(),
            ts: status["ts"].clone(),
            commits_per_second: (number(&self.status, "ts") - number(&earlier.status, "ts"))
                / seconds,
            durable_lag_seconds: status["durable_lag_seconds"].clone(),
            replica_lag_seconds: status["replica"]["lag_seconds"].clone(),
            tables: self.busiest(earlier, "table", seconds),
            processes: self.busiest(earlier, "process", seconds),
            operations: self.operations(earlier, seconds),
            drafts,
            transactions: location.report("transactions.jsonl"),
        }
    }

    fn busiest(&self, earlier: &Self, kind: &str, seconds: f64) -> Vec<Busy> {
        let key = |row: &Row| ["id", "process", "uid"].map(|it| row.get(it).map(Value::to_string));
        let before = BTreeMap::from_iter(earlier.activity.iter().map(|row| (key(row), row)));
        let busy = |row: &Row| {
            let rate = |field| {
                (number(row, field) - before.get(&key(row)).map_or(0.0, |it| number(it, field)))
                    / seconds
            };
            let mut name = row.get(kind)?.as_str()?.to_owned();
            if let Some(uid) = row.get("uid") {
                name = format!("{name} ({})", output::user(uid).as_str()?);
            }
            Some(Busy {
                name,
                commits_per_second: rate("commits"),
                bytes_per_second: row.get("bytes").map(|_| rate("bytes")),
            })
        };
        let mut all = Vec::from_iter(
            self.activity.iter().filter_map(busy).filter(|it| it.commits_per_second > 0.0),
        );
        all.sort_by(|one, other| other.commits_per_second.total_cmp(&one.commits_per_second));
        all
    }

    fn operations(&self, earlier: &Self, seconds: f64) -> Vec<Operation> {
        let operation = |(name, buckets): (&String, &Vec<(f64, f64)>)| {
            let before = |at: usize| {
                earlier.requests.get(name).and_then(|it| it.get(at)).map_or(0.0, |it| it.1)
            };
            let new = Vec::from_iter(
                buckets.iter().enumerate().map(|(at, (bound, count))| (*bound, count - before(at))),
            );
            let all = new.last().map(|it| it.1).filter(|it| *it > 0.0)?;
            let within = |share: f64| {
                new.iter().find(|it| it.1 >= share * all).map(|it| it.0).filter(|it| it.is_finite())
            };
            Some(Operation {
                name: name.clone(),
                per_second: all / seconds,
                p50_seconds: within(0.5),
                p99_seconds: within(0.99),
            })
        };
        let mut all = Vec::from_iter(self.requests.iter().filter_map(operation));
        all.sort_by(|one, other| other.per_second.total_cmp(&one.per_second));
        all
    }
}
