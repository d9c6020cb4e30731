//! Other people's test suites, inside a table. `scripts/test` installs them.

use std::fs;
use std::process::Command;

use crate::support::{
    Background, Mode, Mount, count, on_one_core, require_root, require_tool, success,
};

in_both_modes!(
    pjdfstest_passes_but_for_the_stated_differences,
    fsx_finds_nothing_in_100_000_operations
);

fn tool(name: &str) -> Option<Command> {
    require_tool(name).then(|| Command::new(name))
}

fn beside(file: &str) -> String {
    format!("{}/tests/mount/{file}", env!("CARGO_MANIFEST_DIR"))
}

/// Runs pjdfstest in `db/t`, and returns its summary. `None` if it cannot run here.
fn pjdfstest(mode: Mode, writes: &str, config: impl FnOnce(String) -> String) -> Option<String> {
    let mut pjdfstest = tool("pjdfstest").filter(|_| require_root())?;
    let mount = Mount::with_table(mode, &["--allow-other", "--writes", writes]);
    let own = mount.directory.path().join("pjdfstest.toml");
    fs::write(&own, config(fs::read_to_string(beside("pjdfstest.toml")).unwrap())).unwrap();
    pjdfstest
        .arg("-c")
        .arg(own)
        .arg("-p")
        .arg(mount.path("db/t"))
        .arg("-s")
        .arg(mount.directory.path());
    let output = success(&pjdfstest.env("RUST_BACKTRACE", "0").output().unwrap());
    Some(output.lines().find(|it| it.contains("Summary")).unwrap().to_owned())
}

fn pjdfstest_passes_but_for_the_stated_differences(mode: Mode) {
    let Some(summary) = pjdfstest(mode, "atomic", |config| config) else { return };
    assert!(summary.contains("0 failed, 14 skipped, 383 passed, 1 expected failures"), "{summary}");
}

#[test]
fn pjdfstest_passes_whole_in_a_live_table() {
    Mode::Served.run(|mode| {
        let strict = |config: String| config.replace("\"open::etxtbsy\",", "");
        let Some(summary) = pjdfstest(mode, "live", strict) else { return };
        assert!(summary.contains("0 failed, 14 skipped, 384 passed, 0 expected"), "{summary}");
    });
}

/// Runs fsx on `db/t/file`, which grows to `bytes`.
fn fsx(mount: &Mount, operations: u32, bytes: u32) {
    let Some(mut fsx) = tool("fsx") else { return };
    let (own, config) =
        (mount.directory.path().join("fsx.toml"), fs::read_to_string(beside("fsx.toml")));
    fs::write(&own, format!("flen = {bytes}\n{}", config.unwrap())).unwrap();
    fsx.args(["-N", &operations.to_string(), "-S", "20261220", "-f"])
        .arg(own)
        .arg("-P")
        .arg(mount.directory.path());
    let output = success(&fsx.arg(mount.path("db/t/file")).output().unwrap());
    assert!(output.contains("All operations completed A-OK!"));
}

fn fsx_finds_nothing_in_100_000_operations(mode: Mode) {
    let _core = on_one_core();
    fsx(&Mount::with_table(mode, &["--retain", "0s"]), 100_000, 256 << 10);
}

#[test]
fn fsx_finds_nothing_in_a_file_whose_edits_are_patches() {
    Mode::Served.run(|mode| {
        let _core = on_one_core();
        fsx(&Mount::with_table(mode, &["--retain", "0s"]), count(5000, 100_000), 4 << 20);
    });
}

#[test]
fn fsx_finds_nothing_in_a_live_table_that_another_process_reads_and_pins() {
    Mode::Served.run(|mode| {
        let _core = on_one_core();
        let mount = Mount::with_table(mode, &["--retain", "0s", "--writes", "live"]);
        let reader = Background::start(&mut mount.shell(
            "touch db/t/file; exec 3< db/t/file; echo ready; n=0
            until read -t 0; do
                cat db/t/file > /dev/null; mkdir .snapshots/pin; rmdir .snapshots/pin; n=$((n + 1))
            done
            cmp db/t/file - <&3; [ $n -gt 10 ]",
        ));
        fsx(&mount, count(10_000, 100_000), 1 << 20);
        reader.finish();
        mount.check();
    });
}
