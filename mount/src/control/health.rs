//! Whether a mount is well, going by its status, and what to do if it is not.

use serde::Serialize;
use serde_json::Value;

/// A replica that is further behind than this asks for attention.
const LONGEST_LAG_SECS: f64 = 10.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ok,
    Attention,
    Failing,
}

#[derive(Serialize)]
pub struct Concern {
    health: Health,
    problem: String,
    advice: &'static str,
}

/// Returns the concerns too, the worst first. `stray_drops` are the paths of full tables that `rmdir` has dropped.
pub fn judge(status: &Value, stray_drops: &[String]) -> (Health, Vec<Concern>) {
    use Health::{Attention, Failing};
    let mut all = Vec::new();
    let mut add = |health, problem: String, advice| all.push(Concern { health, problem, advice });
    if status["sync_failed"] == true {
        add(
            Failing,
            "a sync has failed, so nothing can be changed".to_owned(),
            "check the disk, and mount again",
        );
    }
    if status["disk_full"] == true {
        add(
            Failing,
            "the disk is full".to_owned(),
            "`atomicfs status --all` names what holds the space, and how to free it",
        );
    }
    if status["damaged_files"].as_u64() > Some(0) {
        add(
            Failing,
            "some stored files are damaged".to_owned(),
            "`atomicfs scrub` names their parts, and says how to mend them",
        );
    }
    let cluster = &status["cluster"];
    if cluster["connected"] == false {
        add(
            Failing,
            "ZooKeeper does not answer".to_owned(),
            "check the servers and the network; this host goes on by itself when they are back",
        );
    } else if let Some(problem) = cluster["problem"].as_str() {
        add(Attention, problem.to_owned(), "`atomicfs sync` says whether that still holds");
    }
    for store in
        status["stores"].as_array().into_iter().flatten().filter(|it| it["present"] == false)
    {
        add(
            Failing,
            format!("the store {} is not at {}", store["name"], store["path"]),
            "mount its disk; until then its tables give errors",
        );
    }
    if let Some(problem) = status["moving_problem"].as_str() {
        add(
            Attention,
            format!("a table cannot move to its store: {problem}"),
            "mend that, and the move goes on by itself",
        );
    }
    if status["history_lacks_room"] == true {
        add(
            Attention,
            "a disk is short of space, so nothing older than --retain can be undone".to_owned(),
            "free a fifth of it, or 32 GiB; `atomicfs status --all` gives the free space of each",
        );
    }
    judge_replica(status, &mut add);
    if let [others @ .., last] = stray_drops {
        let more = if others.is_empty() {
            String::new()
        } else {
            format!(" (and {} before it)", others.len())
        };
        add(
            Attention,
            format!("a plain rmdir has dropped {last:?}{more}, which was not empty"),
            "`atomicfs undrop` brings it back; if it was meant, `rmdir` it in MNT/.dropped",
        );
    }
    if let Some(count @ 1..) = status["unfinished"].as_u64() {
        add(
            Attention,
            format!(
                "{count} unfinished {} not published",
                if count == 1 { "file was" } else { "files were" }
            ),
            "see `atomicfs ls MNT/.unfinished`, and `mv` or `rm` each",
        );
    }
    all.sort_by_key(|it| std::cmp::Reverse(it.health));
    (all.first().map_or(Health::Ok, |it| it.health), all)
}

fn judge_replica(status: &Value, add: &mut impl FnMut(Health, String, &'static str)) {
    use Health::{Attention, Failing};
    let replica = &status["replica"];
    match (replica["problem"].as_str(), replica["lag_seconds"].as_f64()) {
        (Some(problem), _) if replica["refused"] == true && status["read_only"] == true => {
            add(Failing, problem.to_owned(), "until then, it shows the last commit that it had");
        }
        (Some(problem), _) if replica["refused"] == true => add(
            Failing,
            format!("nothing is being replicated: {problem}"),
            "until that is settled, there is no second copy of new commits",
        ),
        (Some(problem), _) => add(
            Attention,
            format!("the replica is lagging: {problem}"),
            "mend that, and it catches up by itself",
        ),
        (None, Some(lag)) if lag > LONGEST_LAG_SECS && replica["ts"].is_null() => add(
            Attention,
            "the first copy to the replica has not finished".to_owned(),
            "it goes on by itself; until then there is no second copy",
        ),
        (None, Some(lag)) if lag > LONGEST_LAG_SECS => add(
            Attention,
            format!("the replica is lagging by {lag:.0} s"),
            "it catches up by itself; if the lag grows, check its store and the network",
        ),
        _ => {}
    }
}
