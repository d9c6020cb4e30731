//! The README's tour, run as it is written.

use crate::support::{Mode, Mount, shell, success};

in_both_modes!(the_tour_prints_what_it_says);

/// In the tour, a comment that begins `# prints: ` gives the output of its line.
fn the_tour_prints_what_it_says(mode: Mode) {
    let readme = include_str!("../../../README.md");
    let tour = readme
        .split_once("## Tour")
        .unwrap()
        .1
        .split("```")
        .nth(1)
        .unwrap()
        .strip_prefix("sh\n")
        .unwrap();
    let expected: Vec<_> =
        tour.lines().filter_map(|line| Some(line.split_once("# prints: ")?.1)).collect();
    assert!(tour.lines().count() == 10 && expected.len() > 2);
    let mount = Mount::new(mode, &[]);
    let output = success(&shell(tour).current_dir(mount.directory.path()).output().unwrap());
    assert_eq!(output.lines().collect::<Vec<_>>(), expected);
}
