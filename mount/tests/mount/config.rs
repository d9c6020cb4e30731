//! The config file and `-o`: how they are read, what wins, and scheduled snapshots.

use std::fs;
use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::support::{BINARY, Mode, Mount, failure, rows, shell, success, wait_until};

in_both_modes!(a_config_file_alone_mounts_and_takes_snapshots);

const EXAMPLE: &str = include_str!("../../../packaging/example.toml");

fn dry_run(config: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let mut command = Command::new(BINARY);
    command.args(["mount", "--dry-run", "--json", "--config"]).arg(file.path());
    command.args(flags).output().unwrap()
}

#[track_caller]
fn settings(config: impl AsRef<[u8]>, flags: &[&str]) -> Value {
    rows(&success(&dry_run(config, flags))).remove(0)
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let expected = settings(EXAMPLE, &[]);
    assert_eq!(expected["retain_seconds"], 5400.0);
    assert_eq!(
        expected["snapshots"][1],
        json!({"name": "daily", "every_seconds": 86400.0, "keep": 7})
    );
    for text in [EXAMPLE.to_owned(), format!("\u{FEFF}{}", EXAMPLE.replace('\n', "\r\n"))] {
        assert_eq!(settings(&text, &[]), expected);
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(settings(Vec::from_iter(text.encode_utf16().flat_map(unit)), &[]), expected);
        }
    }
}

#[test]
fn the_manuals_examples_are_accepted() {
    let mut blocks = include_str!("../../../docs/operations.md").split("```");
    let config = blocks.find_map(|it| it.strip_prefix("toml\n")).unwrap();
    let fstab = blocks.find(|it| it.starts_with("\n/var/")).unwrap();
    assert_eq!(settings(config, &[])["snapshots"][0]["keep"], 24);
    let [data, mnt, _, options, ..] = Vec::from_iter(fstab.split_whitespace())[..] else {
        panic!()
    };
    assert_eq!(settings("", &[data, mnt, "-o", options])["allow_other"], true);
}

#[test]
fn flags_win_over_options_and_those_over_the_file() {
    let flags = ["a", "b", "--allow-other=false", "--sync", "5s", "-o", "retain=1s,sync,nodev"];
    let found = settings(EXAMPLE, &flags);
    let fields = ["data", "allow_other", "sync_seconds", "retain_seconds", "max_drop_bytes"];
    assert_eq!(
        json!(fields.map(|it| &found[it])),
        json!(["a", false, 5.0, 1.0, 50_000_000_000_u64])
    );
}

#[test]
fn durations_and_sizes_are_read_as_people_type_them() {
    let value = |line: String, field: &str| settings(line, &["a", "b"])[field].as_f64();
    for (typed, secs) in [
        ("90s", 90),
        ("8m", 480),
        ("1h30m", 5400),
        ("1.5 hours", 5400),
        ("7d", 604_800),
        ("2w", 1_209_600),
        ("1H", 3600),
    ] {
        assert_eq!(value(format!("retain = '{typed}'"), "retain_seconds"), Some(secs.into()));
    }
    for (typed, bytes) in
        [("4096", 4096.0), ("'50GB'", 50e9), ("'1GiB'", 1_073_741_824.0), ("'1.5 k'", 1500.0)]
    {
        assert_eq!(value(format!("max_drop_bytes = {typed}"), "max_drop_bytes"), Some(bytes));
    }
}

#[test]
fn what_is_wrong_is_named() {
    let schedule = |rest: &str| format!("[[snapshots]]\nname = 'a'\n{rest}");
    for (config, reason) in [
        ("retian = '1h'".to_owned(), "unknown key \"retian\"; the nearest known one is `retain`"),
        ("AllowOther = true".to_owned(), "the nearest known one is `allow-other`"),
        ("\nretain = 8m".to_owned(), "line 2, `retain = 8m`"),
        ("retain = “8m”".to_owned(), "use straight quotes"),
        ("retain = 60".to_owned(), "`retain` cannot be \"60\": expected a duration such as"),
        ("retain = '1M'".to_owned(), "expected a duration"),
        ("retain = ['1h']".to_owned(), "and no array"),
        ("allow-other = 'maybe'".to_owned(), "`allow-other` cannot be \"maybe\""),
        ("log-format = 'xml'".to_owned(), "text, json"),
        ("log_level = 'info'\nlog-level = 'warn'".to_owned(), "`log-level` is given twice"),
        ("data = '~/lake'".to_owned(), "only a shell expands"),
        ("data = 'lake'".to_owned(), "set `data` and `mnt`"),
        (" ".repeat(2 << 20), "at most 1 MiB"),
        (schedule("every = '1h'"), "`keep` is missing"),
        (schedule("evry = '1h'"), "the nearest known one is `every`"),
        (schedule("retain = '1h'"), "move it above"),
        (schedule("every = '0s'\nkeep = 1"), "1s or more"),
        (schedule("every = '1h'\nkeep = 0"), "a count from 1"),
        (schedule("every = '1h'\nkeep = 5001"), "at most 5000"),
        (schedule("every = '1h'\nkeep = 1\n").repeat(2), "two schedules"),
        (schedule("every = '1h'\nkeep = 1").replace("'a'", "'a:b'"), "colon"),
    ] {
        failure(&dry_run(config, &[]), reason);
    }
    failure(&dry_run(b"\n# caf\xE9", &[]), "line 2 is not UTF-8");
    failure(&dry_run(EXAMPLE, &["-o", "remount"]), "unmount, and mount");
    failure(&dry_run(EXAMPLE, &["-o", "retain"]), "`retain` needs a value");
}

fn a_config_file_alone_mounts_and_takes_snapshots(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    let config = format!(
        "data = 'data'\nmnt = 'mnt'\nno-passthrough = {}\n[[snapshots]]\nname = 'often'\nevery = '1s'\nkeep = 2",
        mode == Mode::Served
    );
    let path = mount.directory.path().join("config.toml");
    fs::write(&path, config).unwrap();
    success(&shell("cd /; atomicfs mount --config \"$0\"").arg(&path).output().unwrap());
    mount.adopt_daemon();
    assert_eq!(mount.status()["passthrough"], mode == Mode::Passthrough);
    wait_until("there is a snapshot", || !mount.report("snapshots").is_empty());
    mount.sh("mkdir db .snapshots/often-mine");
    wait_until("only the last two are left", || {
        crate::support::pick(&mount.report("snapshots"), &["ts"]) == json!([[1], [1], [1]])
    });
    assert!(mount.path(".snapshots/often-mine/db").exists());
    mount.umount();
    assert!(!mount.data.join("index.db-wal").exists());
}
