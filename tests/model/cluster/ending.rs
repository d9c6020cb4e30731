//! What must hold once the faults are over: the hosts agree, and in the end nothing is left.

use std::collections::BTreeMap;
use std::time::Duration;

use atomicfs_engine::internal::CatalogCluster;
use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Node, Report, Scrub};

use super::clients::Settled;
use super::fakes::Network;
use super::hosts::{CHECKPOINT_EVERY, Host, TIMEOUT};
use super::world::World;
use crate::calls::path;
use crate::driver::History;
use crate::engine::without_link_counts;
use crate::files_under;
use crate::reference::Op;

/// What one host shows, with its `ts`. No call may fail now, and every object must be whole.
fn survey(world: &World, host: &Host) -> (u64, Settled) {
    let (mount, me) = (host.mounted(), world.new_process().1);
    mount.catalog.sync_with_cluster().unwrap();
    let contents = without_link_counts(mount.calls(&me).view(&[]).unwrap());
    let (mut lines, mut commits) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    mount.catalog.report(Report::Commits, &mut lines).unwrap();
    for line in serde_json::Deserializer::from_slice(&lines).into_iter::<serde_json::Value>() {
        let line = line.unwrap();
        let number = |field: &str| line[field].as_u64().unwrap();
        if line["process"] == "client" {
            commits.entry(number("pid").try_into().unwrap()).or_default().push(number("ts"));
        }
    }
    for all in commits.values_mut() {
        all.sort_unstable();
    }
    let status = mount.catalog.cluster_status().unwrap();
    assert_eq!((status.problem, status.waiting_closes), (None, 0));
    (mount.catalog.ts(), Settled { contents, commits })
}

fn scrub(host: &Host) {
    let (mount, mut scrub, mut findings) = (host.mounted(), Scrub::default(), Vec::new());
    while !scrub.is_done() {
        mount.catalog.scrub(&mut scrub, &mut findings).unwrap();
    }
    assert_eq!(String::from_utf8(findings).unwrap(), "");
}

/// Waits for the cluster to settle, and returns what all hosts then show. So does a new host, which
/// has only the checkpoint, the log and the objects to go by.
pub fn converge(world: &World) -> Settled {
    // The sessions of killed mounts end, and their synced files are committed.
    sleep(3 * TIMEOUT);
    for host in &world.hosts {
        host.mounted().catalog.sync_with_cluster().unwrap();
    }
    let newcomer = Host::new(&world.site, Network::new(&world.scheduler, "newcomer".to_owned()));
    newcomer.mount();
    let (ts, settled) = survey(world, &newcomer);
    scrub(&newcomer);
    newcomer.unmount();
    for host in &world.hosts {
        let (its_ts, its) = survey(world, host);
        assert_eq!((its_ts, &its.contents), (ts, &settled.contents), "the hosts differ");
        assert!(
            world.history != History::Kept || its.commits == settled.commits,
            "their histories differ"
        );
    }
    for (pid, allowed) in &*world.commits.lock() {
        let made = settled.commits.get(pid).map_or(0, Vec::len);
        let has_expired = world.history != History::Kept && made == 0;
        assert!(
            has_expired || allowed.contains(&made),
            "process {pid} has made {made} commits, not {allowed:?}"
        );
    }
    settled
}

/// Drops everything. Then every object, cached file and entry of the log must go in time.
pub fn reclaim_everything(world: &World) {
    if world.history == History::Kept {
        world.site.options.lock().retain = Some(Duration::ZERO);
        for host in &world.hosts {
            host.unmount();
            host.mount();
        }
    }
    let me = world.new_process().1;
    for host in &world.hosts {
        let mount = host.mounted();
        let calls = mount.calls(&me);
        for (name, _) in calls.list(calls.find(&path(".unfinished")).unwrap().node).unwrap() {
            calls
                .apply(&Op::Unlink(vec![".unfinished".to_owned(), name]), &mut Vec::new())
                .unwrap();
        }
    }
    let mount = world.hosts[0].mounted();
    let calls = mount.calls(&me);
    for (name, _) in calls.list(Node::ROOT).unwrap() {
        calls.apply(&Op::Drop(vec![name]), &mut Vec::new()).unwrap();
    }
    for second in 0.. {
        let left = leftovers(world);
        if left.is_empty() {
            break;
        }
        assert!(second < 60, "these are never deleted: {left:#?}");
        // The log is trimmed only as it grows.
        for permissions in [0o700, 0o755].repeat(3) {
            calls.apply(&Op::Chmod(Vec::new(), permissions), &mut Vec::new()).unwrap();
        }
        sleep(Duration::from_secs(1));
    }
}

fn leftovers(world: &World) -> Vec<String> {
    let (objects, zookeeper) = (&world.site.objects, &world.site.zookeeper);
    let mut left = [objects.keys("parts/"), objects.keys("log/")].concat();
    // The log reaches back to the checkpoint before the newest.
    left.extend(objects.keys("checkpoints/").into_iter().rev().skip(2));
    left.extend(
        zookeeper.children("log").into_iter().skip(3 * usize::try_from(CHECKPOINT_EVERY).unwrap()),
    );
    let files = world.hosts.iter().flat_map(|host| files_under(host.directory().join("store")));
    left.extend(files.map(|path| path.display().to_string()));
    left
}

/// Unmounts every host, which runs `fsck` on each.
pub fn shut_down(world: &World) {
    world.hosts.iter().for_each(Host::unmount);
    assert_eq!(world.site.zookeeper.children("members"), [""; 0]);
}
