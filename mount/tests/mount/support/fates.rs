//! Stories that processes play out on files, and what becomes of the files.

use std::io::Write;
use std::process::Stdio;

use super::{Mount, helper, success};

impl Mount {
    /// Runs steps for `helpers/puppets.py` in a directory. They are parted by semicolons, and every
    /// process must end. Returns the steps that failed.
    #[track_caller]
    pub fn play(&self, directory: &str, story: &str) -> String {
        let mut command = helper("puppets.py");
        command.current_dir(self.path(directory)).stdin(Stdio::piped());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let steps = Vec::from_iter(story.split(';').map(str::trim)).join("\n");
        child.stdin.take().unwrap().write_all(steps.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{story}");
        success(&output)
    }

    /// Plays a story in a directory whose file `f` holds `old`. Returns what its steps have seen, on one line.
    #[track_caller]
    pub fn observe(&self, directory: &str, story: &str) -> String {
        self.sh(&format!("mkdir -p {directory}; cd {directory}; rm -f ./*; printf old > f"));
        let seen = self.play(directory, story);
        Vec::from_iter(seen.lines().map(|it| it.split_once(": ").unwrap().1)).join(" ")
    }

    /// Checks that each story sees this, both in a table and in a plain directory.
    #[track_caller]
    pub fn assert_as_in_posix(&self, stories: &[(&str, &str)]) {
        let plain = self.directory.path().join("plain");
        for (story, expected) in stories {
            for directory in [plain.to_str().unwrap(), "db/t"] {
                assert_eq!(self.observe(directory, story), *expected, "in {directory}: {story}");
            }
        }
    }

    /// The unfinished files: where each was going, and its bytes.
    pub fn unfinished(&self) -> Vec<[String; 2]> {
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
        let bytes =
            |row: &serde_json::Value| self.read(format!(".unfinished/{}", text(&row["name"])));
        self.json(&["ls", ".unfinished"])
            .iter()
            .map(|row| [text(&row["path"]), bytes(row)])
            .collect()
    }

    /// Plays each story on `db/t/f`, which holds `old`. Checks what that then holds, and what is in
    /// `.unfinished`.
    #[track_caller]
    pub fn assert_fates(&self, stories: &[(&str, &str, &[&str])]) {
        for &(story, part, unfinished) in stories {
            self.sh("rm -f .unfinished/* db/t/*; printf old > db/t/f; chmod 666 db/t/f");
            assert_eq!(self.play("db/t", story), "", "{story}");
            let now = std::fs::read_to_string(self.path("db/t/f")).unwrap_or_default();
            let aside = Vec::from_iter(self.unfinished().into_iter().map(|[_, bytes]| bytes));
            assert_eq!(
                (now.as_str(), aside),
                (part, Vec::from_iter(unfinished.iter().map(ToString::to_string))),
                "{story}"
            );
        }
    }

    /// How many requests of one kind `work` makes.
    pub fn requests(&self, operation: &str, work: impl FnOnce()) -> u64 {
        let prefix = format!("atomicfs_requests_total{{operation=\"{operation}\"}} ");
        let so_far = || -> u64 {
            let metrics = self.read(".system/metrics");
            let count = metrics.lines().find_map(|line| line.strip_prefix(&prefix));
            count.map_or(0, |it| it.parse().unwrap())
        };
        // Reading the metrics takes requests too.
        let (first, before) = (so_far(), so_far());
        work();
        so_far() - before - (before - first)
    }
}
