//! Readers pass the requests that wait for the commit lock, and still see every close before them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use crate::support::{Backing, Mode, Mount, assert_errno, names, wait_until};

in_both_modes!(
    readers_are_answered_while_a_commit_is_stuck,
    a_close_is_seen_by_the_next_call_while_the_lock_is_busy,
);

/// Blocks every write to the disk under a mount.
struct FrozenDisk<'a>(&'a Mount);

impl<'a> FrozenDisk<'a> {
    fn new(mount: &'a Mount) -> Self {
        mount.beside("fsfreeze --freeze disk");
        Self(mount)
    }
}

impl Drop for FrozenDisk<'_> {
    fn drop(&mut self) {
        self.0.beside("fsfreeze --unfreeze disk");
    }
}

/// One field of `/proc`'s `status` file, for each of the daemon's threads that has this name.
fn thread_fields(mount: &Mount, name: &str, field: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", mount.pid())).unwrap();
    let all = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
    let named = all.filter(|status| status.starts_with(&format!("Name:\t{name}\n")));
    let value =
        |status: String| Some(status.split_once(field)?.1.split_whitespace().next()?.into());
    named.filter_map(value).collect()
}

/// It rises whenever the backlog's thread has been given work, and has gone to sleep again.
fn backlog_switches(mount: &Mount) -> u64 {
    thread_fields(mount, "backlog", "\nvoluntary_ctxt_switches:")[0].parse().unwrap()
}

fn readers_are_answered_while_a_commit_is_stuck(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &["--sync", "1h"]) else { return };
    mount.sh("mkdir -p db/{t,u,v}; echo small > db/t/small; seq 100000 > db/t/large");
    mount.remount(true);
    // This opens a connection for readers, which a frozen disk would hold up.
    mount.sh("ls db/u db/v");
    let (table, other, (done, is_done)) =
        (mount.path("db/t"), mount.path("db/u/new"), mpsc::channel());

    thread::scope(|scope| {
        let frozen = FrozenDisk::new(&mount);
        let mut pin = mount.shell("mkdir .snapshots/pin").spawn().unwrap();
        let is_stuck = || thread_fields(&mount, "worker", "State:").contains(&"D".to_owned());
        wait_until("a worker is stuck under the commit lock", is_stuck);
        let before = backlog_switches(&mount);
        let writer = scope.spawn(|| fs::create_dir(&other).unwrap());
        wait_until("the mkdir is in the backlog", || backlog_switches(&mount) > before);
        scope.spawn(|| {
            assert_errno(fs::metadata(table.join("absent")), libc::ENOENT);
            let lens = ["small", "large"].map(|name| fs::read(table.join(name)).unwrap().len());
            done.send((lens, names(&table))).unwrap();
        });
        let (found, had_to_wait) =
            (is_done.recv_timeout(Duration::from_secs(60)), !writer.is_finished());
        drop(frozen);
        assert_eq!(found.unwrap(), ([6, 588_895], vec!["large".to_owned(), "small".to_owned()]));
        assert!(had_to_wait && pin.wait().unwrap().success());
    });
    assert_eq!(mount.list("db/u"), ["new"]);
}

fn a_close_is_seen_by_the_next_call_while_the_lock_is_busy(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/big; cd db/big; seq 1500 | xargs touch");
    let (table, is_over) = (mount.path("db/t"), AtomicBool::new(false));
    // A child of this process would inherit the writers' descriptors, so the shell starts first.
    let mut load = mount
        .shell("touch ../began; for _ in 1 2 3 4; do atomicfs clone db/big db/c; atomicfs drop --sync db/c; done")
        .spawn()
        .unwrap();
    wait_until("the load has begun", || mount.directory.path().join("began").exists());

    let write = |writer: u32| {
        let directory = table.join(writer.to_string());
        fs::create_dir(&directory).unwrap();
        let mut rounds = 0;
        while !is_over.load(Ordering::Relaxed) {
            rounds += 1;
            let (name, bytes) = (format!("p{rounds}"), vec![b'x'; rounds % 300]);
            fs::write(directory.join(&name), "first").unwrap();
            assert_eq!(names(&directory), [name.as_str()]);
            fs::write(directory.join(&name), &bytes).unwrap();
            assert_eq!(fs::read(directory.join(&name)).unwrap(), bytes);
            fs::remove_file(directory.join(&name)).unwrap();
            assert_errno(fs::metadata(directory.join(&name)), libc::ENOENT);
        }
        rounds
    };
    thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        let status = load.wait();
        is_over.store(true, Ordering::Relaxed);
        assert!(status.unwrap().success());
        assert!(writers.map(|it| it.join().unwrap()).iter().all(|rounds| *rounds > 3));
    });
    mount.check();
}
