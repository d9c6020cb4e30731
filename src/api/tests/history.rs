//! What the default history keeps, over days.

use super::{Fixture, MINUTE};
use crate::error::Error;
use crate::ledger::Options;

const DAY: u32 = 24 * 60;

impl Fixture {
    fn commits(&self) -> usize {
        let mut count = 0;
        self.catalog
            .lock()
            .index()
            .each_commit(|_, _| {
                count += 1;
                Ok(())
            })
            .unwrap();
        count
    }
}

#[test]
fn a_dropped_table_and_a_removed_part_are_kept_for_a_week() {
    let it = Fixture::with(Options::default());
    it.draft("removed").close().unwrap();
    it.draft("dropped").close().unwrap();
    let before = format!(".snapshots/{}/db/t/removed", it.catalog.ts());
    it.unlink("removed");
    it.wait(2 * MINUTE);
    it.rmdir("db", "t").unwrap();
    it.wait((7 * DAY - 20) * MINUTE);
    assert_eq!((it.blobs(), it.catalog.summary().unwrap().dropped), (2, 1));
    it.find(&before).unwrap();
    it.wait(30 * MINUTE);
    assert_eq!((it.blobs(), it.catalog.summary().unwrap().dropped), (0, 0));
    assert!(matches!(it.find(&before), Err(Error::Expired(_))));
}

#[test]
fn commits_thin_out_with_age_and_every_hour_stays_in_reach() {
    let it = Fixture::with(Options::default());
    for number in 0..9 * DAY / 10 {
        it.mkdir("db/t", &number.to_string());
        it.wait(10 * MINUTE);
    }
    // One for each quarter of the last day, and one for each hour of the six before.
    assert!((96 + 144..=96 + 144 + 6).contains(&it.commits()), "{}", it.commits());
    for hours in 1..7 * 24 - 1 {
        let snapshot = it.catalog.snapshot(format!("{hours} hours ago").as_ref()).unwrap();
        let later_commits = it.catalog.ts() - snapshot.ts();
        assert!(
            (6 * hours - 1..=6 * hours + 6).contains(&later_commits),
            "{hours}: {later_commits}"
        );
        assert_eq!(snapshot.rounded_to().is_some(), later_commits >= 6 * hours);
    }
    assert!(matches!(it.catalog.snapshot("8d".as_ref()), Err(Error::Expired(_))));
}

#[test]
fn a_program_that_keeps_removing_its_own_files_does_not_crowd_out_a_drop() {
    let it = Fixture::with(Options::default());
    it.mkdir("db", "precious");
    let before = format!(".snapshots/{}/db/precious", it.catalog.ts());
    it.rmdir("db", "precious").unwrap();
    for _ in 0..1000 {
        it.draft("temporary").close().unwrap();
        it.unlink("temporary");
    }
    it.wait(DAY * MINUTE);
    assert!((100..=103).contains(&it.blobs()), "{}", it.blobs());
    it.find(&before).unwrap();
}
