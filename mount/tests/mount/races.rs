//! Many callers at once, many times over.

use std::sync::Barrier;
use std::{fs, io};

use nix::fcntl::RenameFlags;

use crate::support::{Background, Mode, Mount, helper, rows};

in_both_modes!(
    exchanges_never_leave_a_name_missing,
    rewrites_are_never_seen_half_done,
    a_closed_part_is_in_the_next_listing,
    one_of_many_racers_gets_a_name,
    racing_appends_all_land,
);

/// What `watch.py` takes for a whole part.
fn part(value: u8) -> Vec<u8> {
    vec![value; 1000 + usize::from(value) * 400]
}

fn watch(mount: &Mount, paths: &[&str]) -> Background {
    Background::start(helper("watch.py").args(paths.iter().map(|path| mount.path(path))))
}

fn assert_saw_only_whole_parts(reader: Background, values: u64) {
    let seen = rows(&reader.finish()).remove(0);
    assert!(seen["torn"] == 0 && seen["errors"] == serde_json::json!([]), "{seen}");
    assert!(
        seen["reads"].as_u64() > Some(100) && seen["values"].as_u64() >= Some(values),
        "it hardly raced: {seen}"
    );
}

fn exchanges_never_leave_a_name_missing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u");
    mount.write("db/t/part", part(1));
    mount.write("db/u/part", part(2));
    let readers = [
        watch(&mount, &["db/t/part"]),
        watch(&mount, &["db/u/part", ".snapshots/latest/db/u/part"]),
    ];
    let before = mount.ts();
    for _ in 0..10_000 {
        mount.rename("db/t", "db/u", RenameFlags::RENAME_EXCHANGE).unwrap();
    }
    for reader in readers {
        assert_saw_only_whole_parts(reader, 2);
    }
    assert_eq!(mount.ts(), before + 10_000);
    assert!(
        fs::read_to_string(mount.data.join("metadata/db/t.sql"))
            .unwrap()
            .contains(&mount.uuid("db/t"))
    );
}

fn rewrites_are_never_seen_half_done(mode: Mode) {
    use io::Write;
    // With no history kept, the reclaimer races with the readers too.
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.write("db/t/part", part(0));
    let readers = [(); 3].map(|()| watch(&mount, &["db/t/part"]));
    for value in (0..100).cycle().take(10_000) {
        let (bytes, mut file) = (part(value), fs::File::create(mount.path("db/t/part")).unwrap());
        file.write_all(&bytes[..700]).unwrap();
        file.write_all(&bytes[700..]).unwrap();
    }
    for reader in readers {
        assert_saw_only_whole_parts(reader, 50);
    }
}

fn a_closed_part_is_in_the_next_listing(mode: Mode) {
    const WRITERS: usize = 4;
    let mount = Mount::with_table(mode, &[]);
    let table = mount.path("db/t");
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let directory = table.join(writer.to_string());
            scope.spawn(move || {
                fs::create_dir(&directory).unwrap();
                for round in 0..40_000 / WRITERS {
                    let name = round.to_string();
                    fs::write(directory.join(&name), "x").unwrap();
                    assert_eq!(crate::support::names(&directory), [name.as_str()]);
                    fs::remove_file(directory.join(&name)).unwrap();
                }
            });
        }
    });
}

/// Runs `attempt` on 16 threads at once, and returns the one that succeeded.
fn only_winner(losing_errno: i32, attempt: impl Fn(usize) -> io::Result<()> + Sync) -> usize {
    let (start, attempt) = (&Barrier::new(16), &attempt);
    let results: Vec<_> = std::thread::scope(|scope| {
        let racer = |n| {
            scope.spawn(move || {
                start.wait();
                attempt(n).map_err(|error| error.raw_os_error().unwrap())
            })
        };
        (0..16)
            .map(racer)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|racer| racer.join().unwrap())
            .collect()
    });
    assert_eq!(
        results.iter().filter(|&&result| result == Err(losing_errno)).count(),
        15,
        "{results:?}"
    );
    results.iter().position(Result::is_ok).unwrap()
}

fn one_of_many_racers_gets_a_name(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let database = mount.path("db");
    for round in 0..10 {
        let name = |what: &str| database.join(format!("{what}{round}"));
        only_winner(libc::EEXIST, |_| fs::create_dir(name("made")));
        only_winner(libc::EEXIST, |_| fs::File::create_new(name("made").join("part")).map(drop));
        for (flags, errno) in
            [(RenameFlags::RENAME_NOREPLACE, libc::EEXIST), (RenameFlags::empty(), libc::ENOTEMPTY)]
        {
            let (source, target) =
                (|n: usize| name(&format!("from{errno}-{n}-")), name(&format!("to{errno}-")));
            for n in 0..16 {
                fs::create_dir(source(n)).unwrap();
                fs::write(source(n).join("part"), n.to_string()).unwrap();
            }
            let here = nix::fcntl::AT_FDCWD;
            let winner = only_winner(errno, |n| {
                Ok(nix::fcntl::renameat2(here, &source(n), here, &target, flags)?)
            });
            assert_eq!(fs::read_to_string(target.join("part")).unwrap(), winner.to_string());
        }
    }
    assert_eq!(mount.list("db").len(), crate::support::names(&mount.store("db")).len());
}

fn racing_appends_all_land(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    let script = "cd db/t; pids=()
        for writer in a b c d; do for n in $(seq 500); do echo $writer$n >> log; done & pids+=($!); done
        for n in $(seq 100); do ls -l > /dev/null; cat log > /dev/null 2>&1 || true; done
        for pid in ${pids[@]}; do wait $pid; done
        wc -l < log; sort -u log | wc -l";
    assert_eq!(mount.sh(script), "2000\n2000\n");
}
