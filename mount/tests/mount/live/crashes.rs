//! Live files that are open when the daemon is killed, the power is cut or the disk is full.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::support::{Backing, Mode, Mount, NOTHING, count, open_to_edit};

const FLAGS: [&str; 4] = ["--writes", "live", "--retain", "0s"];

/// An open file, with the bytes that it should have, and whether each has been synced since it was written.
struct Edited {
    name: String,
    file: File,
    bytes: Vec<(u8, bool)>,
}

impl Edited {
    fn open(mount: &Mount, number: usize) -> Self {
        let name = format!("db/t/{number}");
        let file = open_to_edit(&mount.path(&name));
        file.sync_all().unwrap();
        let bytes = fs::read(mount.path(&name)).unwrap().into_iter().map(|it| (it, true)).collect();
        Self { name, file, bytes }
    }

    fn step(&mut self, mount: &Mount, rng: &mut Rng) {
        let size = self.bytes.len();
        match rng.u8(..40) {
            0..=3 => {
                self.file.sync_data().unwrap();
                self.bytes.iter_mut().for_each(|(_, is_synced)| *is_synced = true);
            }
            4 | 5 => {
                let again = open_to_edit(&mount.path(&self.name));
                drop(std::mem::replace(&mut self.file, again));
            }
            6 => drop(mount.sh("mkdir .txn/capture; rmdir .txn/capture")),
            7 => {
                self.bytes.resize(rng.usize(size / 3..=size + 999), (0, false));
                self.file.set_len(self.bytes.len() as u64).unwrap();
            }
            kind => {
                let at = if kind < 16 { size } else { rng.usize(..=size) };
                let data = vec![rng.u8(1..); rng.usize(1..40_000)];
                self.file.write_all_at(&data, at as u64).unwrap();
                self.bytes
                    .splice(at..size.min(at + data.len()), data.iter().map(|it| (*it, false)));
            }
        }
    }
}

fn edit_three_files(mount: &Mount, rng: &mut Rng) -> Vec<Edited> {
    fs::create_dir_all(mount.path("db/t")).unwrap();
    let mut files = Vec::from_iter((0..3).map(|number| Edited::open(mount, number)));
    for _ in 0..rng.usize(20..300) {
        files[rng.usize(..3)].step(mount, rng);
    }
    files
}

#[test]
fn a_killed_daemon_loses_nothing_that_was_written() {
    Mode::Served.run(|mode| {
        let (mount, mut rng) = (Mount::new(mode, &FLAGS), Rng::with_seed(16));
        for kill in 0..count(8, 200) {
            let files = edit_three_files(&mount, &mut rng);
            mount.remount(false);
            for Edited { name, bytes, .. } in files {
                let found = fs::read(mount.path(&name)).unwrap();
                assert!(found.iter().eq(bytes.iter().map(|(it, _)| it)), "kill {kill}: {name}");
            }
            assert_eq!(mount.list(".unfinished"), NOTHING);
        }
        mount.check();
    });
}

#[test]
fn a_power_cut_loses_nothing_that_was_synced() {
    Mode::Served.run(|mode| {
        for backing in [Backing::Ext4, Backing::Xfs] {
            let Some(mount) = Mount::on(backing, mode, &FLAGS) else { return };
            let mut rng = Rng::with_seed(17);
            for cut in 0..count(4, 50) {
                let files = edit_three_files(&mount, &mut rng);
                mount.power_switch(cut % 3 > 0).finish();
                let files = Vec::from_iter(files.into_iter().map(|it| (it.name, it.bytes)));
                mount.reboot();
                mount.mount();
                for (name, bytes) in files {
                    let found = fs::read(mount.path(&name)).unwrap();
                    let is_lost =
                        |at: &usize| bytes[*at].1 && found.get(*at) != Some(&bytes[*at].0);
                    assert_eq!((0..bytes.len()).find(is_lost), None, "cut {cut}: {name}");
                }
            }
            mount.check();
        }
    });
}

#[test]
fn a_log_that_only_the_kernel_has_written_back_stays_in_place() {
    Mode::Served.run(|mode| {
        let Some(mount) = Mount::on(Backing::Ext4, mode, &FLAGS) else { return };
        mount.sh("mkdir -p db/t; echo first > db/t/log");
        let log = open_to_edit(&mount.path("db/t/log"));
        log.write_all_at(b"second\n", 6).unwrap();
        mount.beside("sync -f disk");
        mount.power_switch(false).finish();
        drop(log);
        mount.reboot();
        mount.mount();
        assert_eq!(mount.read("db/t/log"), "first\nsecond\n");
    });
}

#[test]
fn a_full_disk_takes_back_nothing_that_was_written() {
    Mode::Served.run(|mode| {
        let Some(mount) = Mount::on_disk_of(64, Backing::Ext4, mode, &FLAGS) else { return };
        mount.sh("mkdir -p db/t; head -c 1M /dev/urandom | tee ../expected > db/t/edited");
        let (edited, filler) =
            (open_to_edit(&mount.path("db/t/edited")), open_to_edit(&mount.path("db/t/filler")));
        let expected = open_to_edit(&mount.directory.path().join("expected"));
        let fill = |file: &File, at: u64| file.write_all_at(&[7; 4096], at * 4096).is_ok();
        assert!(fill(&edited, 0) && fill(&expected, 0));
        let filled = (0..20_000).take_while(|at| fill(&filler, *at)).count();
        let edits = (1..256).take_while(|at| fill(&edited, *at) && fill(&expected, *at)).count();
        assert!(
            filled < 20_000 && edits < 255,
            "{filled} and {edits} writes did not fill the disk"
        );
        drop((edited, filler));
        mount.remount(true);
        assert_eq!(mount.stat("db/t/filler").len(), filled as u64 * 4096);
        assert_eq!(mount.sh("cmp ../expected db/t/edited; ls .unfinished"), "");
    });
}
