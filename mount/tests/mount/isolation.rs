//! Snapshot isolation. The anomalies are those of Hermitage, Martin Kleppmann's test suite for
//! isolation levels, with a file for each row.

use std::fs::{self, File};
use std::io::Write;

use libc::ECANCELED;

use crate::support::{Background, Mode, Mount, assert_errno, helper, rows, wait_until};

in_both_modes!(
    g0_write_cycles_are_prevented,
    g1a_aborted_and_g1b_intermediate_reads_are_prevented,
    g1c_circular_information_flow_is_prevented,
    otv_an_observed_transaction_does_not_vanish,
    pmp_predicates_see_one_state,
    p4_lost_updates_are_prevented,
    g_single_read_skew_is_prevented,
    g2_write_skew_is_allowed,
    totals_hold_while_tokens_move,
    a_commit_appears_at_one_instant_through_warm_caches,
    a_reader_sees_neither_inserts_nor_replacements,
);

/// A transaction on a table whose row 1 is 10 and whose row 2 is 20.
struct Session<'a>(&'a Mount, String);

fn table(mode: Mode) -> Mount {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("printf 10 > db/t/1; printf 20 > db/t/2");
    mount
}

impl<'a> Session<'a> {
    fn begin<const N: usize>(mount: &'a Mount) -> [Self; N] {
        std::array::from_fn(|n| Self(mount, mount.begin(&format!("{}-{n}", mount.ts()))))
    }

    fn set(&self, row: u32, value: u32) {
        self.0.write(format!("{}/db/t/{row}", self.1), value.to_string());
    }

    fn get(&self, row: u32) -> u32 {
        self.0.read(format!("{}/db/t/{row}", self.1)).parse().unwrap()
    }

    fn all(&self) -> String {
        self.0.dump(&format!("{}/db/t", self.1))
    }

    fn delete_where(&self, value: u32) {
        self.0.sh(&format!("grep -lx {value} {}/db/t/* | xargs rm", self.1));
    }

    fn wins(&self) {
        self.0.commit(&self.1).unwrap();
    }

    fn loses(&self) {
        assert_errno(self.0.commit(&self.1), ECANCELED);
    }
}

fn g0_write_cycles_are_prevented(mode: Mode) {
    let mount = table(mode);
    let [one, two] = Session::begin(&mount);
    one.set(1, 11);
    two.set(1, 12);
    one.set(2, 21);
    one.wins();
    two.set(2, 22);
    two.loses();
    assert_eq!(mount.dump("db/t"), "1:11 2:21");
}

fn g1a_aborted_and_g1b_intermediate_reads_are_prevented(mode: Mode) {
    let mount = table(mode);
    let [aborted, writer, reader] = Session::begin(&mount);
    aborted.set(1, 101);
    assert_eq!((reader.get(1), mount.read("db/t/1")), (10, "10".to_owned()));
    fs::remove_dir(mount.path(&aborted.1)).unwrap();
    writer.set(1, 102);
    assert_eq!((reader.get(1), mount.read("db/t/1")), (10, "10".to_owned()));
    writer.set(1, 11);
    writer.wins();
    assert_eq!((reader.get(1), mount.read("db/t/1")), (10, "11".to_owned()));
    reader.wins();
}

fn g1c_circular_information_flow_is_prevented(mode: Mode) {
    let mount = table(mode);
    let [one, two] = Session::begin(&mount);
    one.set(1, 11);
    two.set(2, 22);
    assert_eq!((one.get(2), two.get(1)), (20, 10));
    one.wins();
    two.wins();
}

fn otv_an_observed_transaction_does_not_vanish(mode: Mode) {
    let mount = table(mode);
    let [one, two] = Session::begin(&mount);
    one.set(1, 11);
    one.set(2, 19);
    two.set(1, 12);
    one.wins();
    let [three] = Session::begin(&mount);
    assert_eq!(three.get(1), 11);
    two.set(2, 18);
    assert_eq!(three.get(2), 19);
    two.loses();
    assert_eq!(three.all(), "1:11 2:19");
}

fn pmp_predicates_see_one_state(mode: Mode) {
    let mount = table(mode);
    let [reader, inserter] = Session::begin(&mount);
    assert_eq!(reader.all(), "1:10 2:20");
    inserter.set(3, 30);
    inserter.wins();
    assert_eq!(reader.all(), "1:10 2:20");

    let [updater, deleter] = Session::begin(&mount);
    for row in 1..=3 {
        updater.set(row, updater.get(row) + 10);
    }
    deleter.delete_where(20);
    updater.wins();
    deleter.loses();
}

fn p4_lost_updates_are_prevented(mode: Mode) {
    let mount = table(mode);
    let [one, two] = Session::begin(&mount);
    one.set(1, one.get(1) + 1);
    two.set(1, two.get(1) + 1);
    one.wins();
    two.loses();
}

fn g_single_read_skew_is_prevented(mode: Mode) {
    let mount = table(mode);
    let [reader, writer] = Session::begin(&mount);
    assert_eq!(reader.get(1), 10);
    writer.set(1, 12);
    writer.set(2, 18);
    writer.wins();
    assert_eq!(reader.get(2), 20);
    reader.delete_where(20);
    reader.loses();
}

fn g2_write_skew_is_allowed(mode: Mode) {
    let mount = table(mode);
    let [one, two] = Session::begin(&mount);
    one.set(1, one.get(2) + 1);
    two.set(2, two.get(1) + 1);
    one.wins();
    two.wins();
    assert_eq!(mount.dump("db/t"), "1:21 2:11");
}

fn totals_hold_while_tokens_move(mode: Mode) {
    let mount = Mount::new(mode, &["--retain", "0s"]);
    mount.sh("for t in 0 1 2 3; do mkdir -p bank/$t; for a in 0 1 2; do printf 100 > bank/$t/account$a; printf 1 > bank/$t/coin$t$a; done; done");
    let start = |role: &str, seed: u32| {
        Background::start(helper("tokens.py").arg(&mount.mnt).args([role, &seed.to_string()]))
    };
    let readers = [0, 1].map(|seed| start("sum", seed));
    let movers: Vec<_> = (0..8).map(|seed| start("move", seed)).collect();
    let conflicts: u64 = movers
        .into_iter()
        .map(|mover| rows(&mover.finish())[0]["conflicts"].as_u64().unwrap())
        .sum();
    assert!(conflicts > 0, "the movers never met");
    for reader in readers {
        let seen = rows(&reader.finish()).remove(0);
        assert!(
            seen["totals"] == serde_json::json!([1212]) && seen["commits"].as_u64() > Some(10),
            "{seen}"
        );
    }
    assert_eq!(mount.ts(), 29 + 8 * 40);
}

fn a_commit_appears_at_one_instant_through_warm_caches(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir -p db/{a,b,c}; printf 0 | tee db/{a,b,c}/n > db/a/0; printf x > db/b/size");
    let readers = [0, 1].map(|seed| {
        Background::start(helper("tokens.py").arg(&mount.mnt).args(["follow", &seed.to_string()]))
    });
    for n in 1..=400 {
        let root = mount.path(mount.begin("t"));
        // A rewrite, a replacement, a swapped table, a rename and an append: each outdates a cache
        // in its own way.
        let text = n.to_string();
        fs::write(root.join("db/a/n"), &text).unwrap();
        fs::write(root.join("db/b/tmp"), &text).unwrap();
        fs::rename(root.join("db/b/tmp"), root.join("db/b/n")).unwrap();
        fs::rename(root.join("db/c"), root.join(format!("db/old{n}"))).unwrap();
        fs::create_dir(root.join("db/c")).unwrap();
        fs::write(root.join("db/c/n"), &text).unwrap();
        fs::rename(root.join(format!("db/a/{}", n - 1)), root.join("db/a").join(&text)).unwrap();
        crate::support::open_to_append(&root.join("db/b/size")).write_all(b"x").unwrap();
        for _ in 0..if n % 20 == 0 { 520 } else { 0 } {
            fs::set_permissions(&root, root.metadata().unwrap().permissions()).unwrap();
        }
        mount.commit(".txn/t").unwrap();
    }
    for reader in readers {
        let seen = rows(&reader.finish()).remove(0);
        assert!(
            seen["backwards"] == serde_json::json!([]) && seen["commits"].as_u64() > Some(100),
            "{seen}"
        );
    }
}

fn a_reader_sees_neither_inserts_nor_replacements(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("printf a > db/t/1; printf bb > db/t/2");
    let early = mount.begin("early");
    mount.write(".txn/early/db/t/3", "ccc");
    let mut draft = File::create(mount.path("db/t/4")).unwrap();
    draft.write_all(b"dddd").unwrap();
    let reader = Background::start(
        &mut mount.shell("atomicfs at . latest -- sh -c 'echo ready; cat > /dev/null; cat db/t/*'"),
    );

    mount.commit(&early).unwrap();
    drop(draft);
    mount.sh("printf eeeee > db/t/5; atomicfs run . -- sh -c 'printf merged > db/t/12; rm db/t/1 db/t/2'");
    mount.let_the_reclaimer_run();
    assert_eq!(
        (mount.list("db/t").join(" "), mount.stored_sizes()),
        ("12 3 4 5".to_owned(), vec![1, 2, 3, 4, 5, 6])
    );
    assert_eq!(reader.finish(), "abb");
    wait_until("the replaced parts are gone", || mount.stored_sizes() == [3, 4, 5, 6]);
}
