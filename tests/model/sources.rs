//! A simulation controls only what goes through `src/runtime`, so nothing else may go around it.

use std::path::{Path, PathBuf};

const ONLY_IN_THE_RUNTIME: [&str; 15] = [
    "parking_lot",
    "sync::Mutex",
    "RwLock",
    "mpsc",
    "use std::thread",
    "thread::Builder",
    "yield_now",
    ".join()",
    "thread::spawn",
    "thread::sleep",
    "thread::scope",
    "Instant::now",
    ".elapsed()",
    "SystemTime::now",
    "new_v4",
];

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let is_exempt = |path: &Path| {
        ["runtime", "tests", "tests.rs", "fuzz.rs"].iter().any(|it| path.ends_with(it))
    };
    let paths = paths.filter(|path| !is_exempt(path));
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn only_the_runtime_has_locks_threads_clocks_and_randomness() {
    let (all, mut found) =
        (sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")), Vec::new());
    assert!(all.len() > 50, "the sources have moved");
    for path in all {
        let text = std::fs::read_to_string(&path).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for (number, line) in (1..).zip(product.lines()) {
            // A simulation has a fake in place of the S3 client, whose tasks need a lock of tokio's.
            let is_async = line.contains("tokio::sync::Mutex")
                && path.parent().unwrap().ends_with("cluster/s3");
            if ONLY_IN_THE_RUNTIME.iter().any(|it| line.contains(it))
                && !line.contains("runtime::")
                && !is_async
            {
                found.push(format!("{}:{number}: {}", path.display(), line.trim()));
            }
        }
    }
    assert!(found.is_empty(), "use `crate::runtime` in\n{}", found.join("\n"));
}
