//! Many clients and many handles: nothing hangs, and nothing is kept that should not be.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use crate::support::load::{self, Client, Promise};
use crate::support::{Mode, Mount, allow_many_files, contents, count, on_one_core, wait_until};

in_both_modes!(sixty_four_clients_leave_nothing_behind, ten_thousand_handles_leave_nothing_behind);

/// The daemon keeps up to 512 files of `/proc` open, to know its callers by. They are left out.
fn descriptors(mount: &Mount) -> usize {
    let all = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap();
    all.filter_map(|entry| entry.unwrap().path().read_link().ok())
        .filter(|to| !to.starts_with("/proc") && !to.ends_with("index.db"))
        .count()
}

fn resident_kib(mount: &Mount) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse().ok())
        .unwrap()
}

fn sixty_four_clients_leave_nothing_behind(mode: Mode) {
    let mount = Mount::new(mode, &["--retain", "2s"]);
    let mut clients = Client::several(&mount.mnt, 64, Promise::Seen);
    let (idle, began) = (descriptors(&mount), Instant::now());
    let (mut steps, mut resident) = (0, Vec::new());
    let minutes = count(0, if mode == Mode::Passthrough { 30 } else { 0 });
    let rounds = if minutes == 0 { 3 } else { 6 };
    while resident.len() < rounds || began.elapsed() < Duration::from_secs(minutes * 60) {
        steps += load::run(&mut clients, count(2000, 50_000), || {});
        assert_eq!(load::check(&mut clients), Ok(0));
        wait_until("the daemon has closed its files", || descriptors(&mount) <= idle);
        resident.push(resident_kib(&mount));
    }
    let status = mount.status();
    assert_eq!(
        ["handles", "drafts", "transactions", "errors"].map(|field| status[field].as_u64()),
        [Some(0); 4]
    );
    println!("{steps} steps, {idle} descriptors; resident KiB by round: {resident:?}");
    // SQLite's caches have filled after two rounds, however long a busy machine takes over those.
    let (early, late) = resident.split_at(resident.len() / 3);
    assert!(
        minutes == 0 || late.iter().max().unwrap() * 4 < early.iter().max().unwrap() * 5,
        "memory grew by a quarter"
    );
    mount.check();
}

fn ten_thousand_handles_leave_nothing_behind(mode: Mode) {
    allow_many_files();
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    let (idle, mut resident) = (descriptors(&mount), Vec::new());
    for _ in 0..count(1, 10) {
        let path = |n: u32| mount.path(format!("db/t/{n}"));
        (0..8000).for_each(|n| fs::write(path(n), n.to_string()).unwrap());
        let readers: Vec<_> = (0..8000).map(|n| File::open(path(n)).unwrap()).collect();
        let mut writers: Vec<_> = (8000..10_000).map(|n| File::create(path(n)).unwrap()).collect();
        assert_eq!(mount.report("handles").len(), 10_000);
        mount.sh("rmdir db/t; mkdir db/t");
        for file in &mut writers {
            file.write_all(b"rows").unwrap();
        }
        assert!(readers.iter().enumerate().all(|(n, file)| contents(file) == n.to_string()));
        resident.push(resident_kib(&mount));
        drop((readers, writers));
        wait_until("the table is reclaimed", || mount.status()["dropped"] == 0);
        wait_until("the daemon has closed its files", || descriptors(&mount) <= idle);
    }
    println!("resident KiB with 10,000 open, by round: {resident:?}");
    // By the second round there has been one of each large report.
    assert!(resident.iter().skip(2).all(|kib| *kib < 2 * resident[1]), "memory has doubled");
    assert_eq!(mount.stored_sizes(), [0; 0]);
}
