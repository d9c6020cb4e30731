//! Each stated limit is reached, and one more is refused with its reason.

#[path = "../../../tests/mutation/mod.rs"]
mod mutation;

use std::fs::{self, File};
use std::io::{Read, Seek, Write};

use serde_json::{Value, json};

use crate::support::{Mode, Mount, assert_errno, on_one_core, require_root};

in_both_modes!(
    directories_nest_500_deep,
    attributes_take_128_kib,
    each_user_has_1000_transactions,
    control_requests_are_limited,
    no_control_request_harms_the_daemon,
);

#[track_caller]
fn assert_reason(mount: &Mount, reason: &str) {
    assert_eq!(mount.report("errors").pop().unwrap()["reason"], reason);
}

fn control(mount: &Mount) -> std::io::Result<File> {
    File::options().read(true).write(true).open(mount.path(".system/control"))
}

fn directories_nest_500_deep(mode: Mode) {
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &[]);
    let deepest = format!("db/t{}", "/d".repeat(500));
    fs::create_dir_all(mount.path(&deepest)).unwrap();
    mount.write(format!("{deepest}/part"), "rows");
    assert_errno(fs::create_dir(mount.path(format!("{deepest}/d"))), libc::ENAMETOOLONG);
    assert_reason(&mount, "directories can nest at most 500 deep in a table");
    fs::create_dir(mount.path("db/t/other")).unwrap();
    assert_errno(
        fs::rename(mount.path("db/t/other"), mount.path(format!("{deepest}/d"))),
        libc::ENAMETOOLONG,
    );
    mount.sh(
        "mkdir .snapshots/deep; atomicfs clone db copy; rm -r db/t/d; atomicfs restore . --to deep",
    );
    assert_eq!(mount.read(format!("{deepest}/part")), "rows");
}

fn attributes_take_128_kib(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let set = |name: &str, len| xattr::set(mount.path("db/t"), name, &vec![b'x'; len]);
    set("user.a", 65_536).and_then(|()| set("user.b", 65_522)).unwrap();
    assert_errno(set("user.b", 65_523), libc::E2BIG);
    assert_reason(&mount, "the attributes of one file can take at most 131072 bytes");
}

fn each_user_has_1000_transactions(mode: Mode) {
    let mount = Mount::with_table(mode, &["--allow-other"; 1][..usize::from(require_root())]);
    (0..1000).for_each(|n| drop(mount.begin(&n.to_string())));
    assert_errno(fs::create_dir(mount.path(".txn/more")), libc::EDQUOT);
    mount.refused(&["run", ".", "--", "true"], "one user can have at most 1000 open transactions");
    if require_root() {
        mount.sh_as_nobody("mkdir .txn/other");
    }
    fs::remove_dir(mount.path(".txn/0")).unwrap();
    mount.begin("more");
}

#[test]
fn each_user_has_10_000_snapshots() {
    Mode::Served.run(|mode| {
        let _core = on_one_core();
        let mount = Mount::with_table(mode, &[]);
        (0..10_000).for_each(|n| fs::create_dir(mount.path(format!(".snapshots/s{n}"))).unwrap());
        assert_errno(fs::create_dir(mount.path(".snapshots/more")), libc::EDQUOT);
        mount
            .refused(&["snapshot", ".", "more"], "one user can have at most 10000 named snapshots");
        assert_eq!(mount.list(".snapshots").len(), 10_002);
        mount.sh("rmdir .snapshots/s0; mkdir .snapshots/more");
    });
}

fn control_requests_are_limited(mode: Mode) {
    crate::support::allow_many_files();
    let mount = Mount::with_table(mode, &[]);
    let mut open: Vec<_> = (0..1024).map(|_| control(&mount).unwrap()).collect();
    assert_errno(control(&mount), libc::EDQUOT);
    mount.refused(&["status", "."], "too many commands and reports open");
    let largest = vec![b' '; 8 << 20];
    open[..2].iter_mut().for_each(|file| file.write_all(&largest).unwrap());
    assert_errno(open[0].write_all(b" "), libc::EINVAL);
    assert_errno(open[2].write_all(b" "), libc::EDQUOT);
    // The mount itself goes on.
    mount.write("db/t/part", "rows");
    drop(open);
    assert_reason(&mount, "one user can have at most 16 MiB of commands waiting to be run");
}

fn no_control_request_harms_the_daemon(mode: Mode) {
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/u .txn/x; echo rows > db/t/part; mkdir .snapshots/pin");
    let name = |name: &str| json!({ "Unix": name.as_bytes() });
    let path = |path: &str| Value::from_iter(path.split_terminator('/').map(name));
    let (uuid, far) =
        ("0a1b2c3d-0000-4000-8000-123456789abc", json!({ "secs": 99_999_999_999_u64, "nanos": 0 }));
    let scrub = json!({ "has_begun": true, "is_done": false, "after": 1, "within": [1028, { "len": 1, "checksum": 0 }], "bytes": 0, "total_bytes": 0 });
    let good = [
        ("", json!("Status")),
        ("db", json!("List")),
        ("db/v", json!({ "Create": { "uuid": uuid, "schema": "n", "if_not_exists": true } })),
        ("db/v", json!({ "Drop": { "force": false, "purge": false, "if_exists": true } })),
        ("db/v", json!({ "Undrop": { "uuid": uuid } })),
        ("db/u", json!("Detach")),
        ("db/u", json!({ "Attach": { "uuid": null } })),
        ("", json!({ "Pin": { "name": name("p"), "when": name("latest"), "keep": far } })),
        ("", json!({ "Hold": name("1h") })),
        (".txn/x", json!({ "Commit": "Any" })),
        ("db/t", json!({ "Log": { "after": 1, "until": 2, "must_exist": true } })),
        ("db", json!({ "Diff": [name("pin"), name("latest")] })),
        ("db/t/part", json!({ "Restore": name("pin") })),
        ("db/u/c", json!({ "Clone": { "source": path("db/t/part"), "when": name("pin") } })),
        ("", json!({ "Rename": [[path("db/t"), path("db/w")], [path("db/w"), path("db/t")]] })),
        ("", json!({ "Expire": name("pin") })),
        ("", json!({ "Scrub": scrub })),
    ];
    let good = good.map(|(at, action)| json!({ "path": path(at), "action": action }).to_string());
    mutation::fuzz(&good.each_ref().map(String::as_bytes), 3000, |request| {
        let (mut file, mut answer) = (control(&mount).unwrap(), String::new());
        file.write_all(request).and_then(|()| file.rewind()).unwrap();
        file.read_to_string(&mut answer).unwrap();
        let outcome = crate::support::rows(&answer).pop().unwrap();
        !outcome.to_string().contains("does not know this request")
    });
    assert_eq!(mount.read(".snapshots/pin/db/t/part"), "rows\n");
    mount.check();
}
