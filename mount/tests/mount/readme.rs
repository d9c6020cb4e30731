//! The README's tour, run as it is written.

use crate::support::{Mode, Mount, shell, success};

in_both_modes!(the_tour_prints_what_it_says);

/// A comment that begins `# prints: ` gives the output of its line.
fn the_tour_prints_what_it_says(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    for (heading, lines) in [("## Tour", 10), ("## Transactions and undo", 5)] {
        let section = include_str!("../../../README.md").split_once(heading).unwrap().1;
        let script = section.split("```").nth(1).unwrap().strip_prefix("sh\n").unwrap();
        let expected: Vec<_> =
            script.lines().filter_map(|line| Some(line.split_once("# prints: ")?.1)).collect();
        assert!(script.lines().count() == lines && expected.len() > 1);
        let output = success(&shell(script).current_dir(mount.directory.path()).output().unwrap());
        assert_eq!(output.lines().collect::<Vec<_>>(), expected);
    }
}
