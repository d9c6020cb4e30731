//! Random trees of processes fork, exec, duplicate, map, close, exit and are killed. Each file's
//! fate is compared with the rule, worked out from who really held it.
//!
//! The stories stay out of what the manual lists as hidden from the daemon: a process stores into a
//! mapping just before that ends, and one that has only a mapping left passes it on to nobody, and
//! keeps it for as long as others hold the file.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::support::{Mode, Mount, count};

in_both_modes!(each_files_fate_follows_the_rule);

const PROCESSES: usize = 6;
const FILES: usize = 3;
/// The first so many bytes of a file can be mapped.
const MAPPED: usize = 8;

#[derive(Clone, Copy, Default)]
struct Hold {
    descriptors: u32,
    is_mapped: bool,
}

impl Hold {
    fn is_any(self) -> bool {
        self.descriptors > 0 || self.is_mapped
    }
}

#[derive(Default)]
struct File {
    name: String,
    flags: &'static str,
    closes_on_exec: bool,
    bytes: Vec<u8>,
    opener: Option<usize>,
    is_written_after_opener: bool,
    /// Why the rule sets it aside, if it does.
    cause: Option<&'static str>,
}

struct Story {
    rng: Rng,
    steps: Vec<String>,
    files: Vec<File>,
    /// The living processes.
    holds: BTreeMap<usize, [Hold; FILES]>,
    forks: usize,
}

impl Story {
    fn tell(seed: u64) -> Self {
        let holds = [(0, [Hold::default(); FILES])].into();
        let mut story = Self {
            rng: Rng::with_seed(seed),
            steps: Vec::new(),
            files: Vec::new(),
            holds,
            forks: 0,
        };
        for step in 0.. {
            let Some(who) = story.rng.choice(story.holds.keys().copied()) else { break };
            let file = story.rng.usize(..FILES);
            match story.rng.u32(..22) {
                _ if step > 40 => story.end(who),
                0..=2 if story.files.len() < FILES => story.open(who, seed),
                3..=5 if !story.files.is_empty() => story.fork(who),
                6 if story.rng.u32(..3) == 0 => story.exec(who),
                7 if story.rng.bool() => story.steps.push(format!("{who} threads")),
                8 | 9 if step > 12 => story.end(who),
                10.. if file < story.files.len() => story.use_file(who, file),
                _ => {}
            }
        }
        story
    }

    fn hold(&mut self, who: usize, file: usize) -> &mut Hold {
        &mut self.holds.get_mut(&who).unwrap()[file]
    }

    fn holders(&self, file: usize) -> usize {
        self.holds.values().filter(|holds| holds[file].is_any()).count()
    }

    fn has_a_bare_mapping(&self, who: usize) -> bool {
        self.holds[&who].iter().any(|hold| hold.is_mapped && hold.descriptors == 0)
    }

    fn say(&mut self, who: usize, action: &str, file: usize, rest: &str) {
        self.steps.push(format!("{who} {action} {} {rest}", self.files[file].name));
    }

    fn open(&mut self, who: usize, seed: u64) {
        let flags = ["WRONLY TRUNC", "RDWR TRUNC", "RDWR", "WRONLY APPEND"][self.rng.usize(..4)];
        let (file, closes_on_exec) = (self.files.len(), self.rng.bool());
        let (name, opener) = (format!("{seed}.{file}"), Some(who));
        self.files.push(File { name, flags, closes_on_exec, opener, ..File::default() });
        self.say(
            who,
            "open",
            file,
            &format!("{flags} {}", if closes_on_exec { "CLOEXEC" } else { "" }),
        );
        self.hold(who, file).descriptors = 1;
        self.write(who, file, &".".repeat(MAPPED));
    }

    fn write(&mut self, who: usize, file: usize, text: &str) {
        self.say(who, "write", file, text);
        let file = &mut self.files[file];
        file.bytes.extend(text.bytes());
        file.is_written_after_opener |= file.opener.is_none();
    }

    fn store(&mut self, who: usize, file: usize) {
        let (at, letter) = (self.rng.usize(..MAPPED), self.rng.uppercase());
        self.say(who, "store", file, &format!("{at} {letter}"));
        let file = &mut self.files[file];
        file.bytes[at] = letter as u8;
        file.is_written_after_opener |= file.opener.is_none();
    }

    fn use_file(&mut self, who: usize, file: usize) {
        let Hold { descriptors, is_mapped } = *self.hold(who, file);
        match self.rng.u32(..12) {
            0..=2 if descriptors > 0 => {
                let letter = self.rng.lowercase();
                self.write(who, file, &letter.to_string());
            }
            3 if descriptors > 0 => {
                self.say(who, "dup", file, "");
                self.hold(who, file).descriptors += 1;
            }
            4..=6 if descriptors > 0 => {
                self.say(who, "close", file, "");
                self.let_go(who, file, Hold { descriptors: descriptors - 1, is_mapped }, false);
            }
            7..=9 if descriptors > 0 && !is_mapped && self.files[file].flags.contains("RDWR") => {
                self.say(who, "map", file, "");
                self.hold(who, file).is_mapped = true;
            }
            10 if is_mapped && (descriptors > 0 || self.holders(file) == 1) => {
                self.store(who, file);
                self.say(who, "unmap", file, "");
                self.let_go(who, file, Hold { descriptors, is_mapped: false }, false);
            }
            _ if is_mapped => self.store(who, file),
            _ => {}
        }
    }

    fn fork(&mut self, who: usize) {
        if self.forks + 1 < PROCESSES && !self.has_a_bare_mapping(who) {
            self.forks += 1;
            self.steps.push(format!("{who} fork {}", self.forks));
            self.holds.insert(self.forks, self.holds[&who]);
        }
    }

    fn store_into_all(&mut self, who: usize) {
        for file in 0..self.files.len() {
            if self.hold(who, file).is_mapped {
                self.store(who, file);
            }
        }
    }

    fn exec(&mut self, who: usize) {
        if self.has_a_bare_mapping(who) {
            return;
        }
        self.store_into_all(who);
        self.steps.push(format!("{who} exec"));
        for file in 0..self.files.len() {
            let descriptors = self.hold(who, file).descriptors;
            let descriptors = if self.files[file].closes_on_exec { 0 } else { descriptors };
            self.let_go(who, file, Hold { descriptors, is_mapped: false }, false);
        }
    }

    fn end(&mut self, who: usize) {
        let how =
            ["exit", "exit 3", "exit_from_a_thread", "kill", "kill TERM"][self.rng.usize(..5)];
        self.store_into_all(who);
        self.steps.push(format!("{who} {how}"));
        for file in 0..self.files.len() {
            self.let_go(who, file, Hold::default(), how.starts_with("kill"));
        }
        self.holds.remove(&who);
    }

    /// The rule.
    fn let_go(&mut self, who: usize, file: usize, left: Hold, has_died: bool) {
        if !std::mem::replace(self.hold(who, file), left).is_any() || left.is_any() {
            return;
        }
        let is_last = self.holders(file) == 0;
        let file = &mut self.files[file];
        if file.opener.take_if(|opener| *opener == who).is_some() && has_died {
            file.cause = Some("its opener died");
        } else if is_last && has_died && file.is_written_after_opener {
            file.cause.get_or_insert("its last holder died");
        }
    }
}

fn each_files_fate_follows_the_rule(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let stories = Vec::from_iter((0..count(200, 5000)).map(Story::tell));
    let files = || stories.iter().flat_map(|story| story.files.iter().map(move |it| (story, it)));
    let is_old = |file: &File| file.flags.contains("TRUNC") && file.name.ends_with('0');
    for (_, file) in files().filter(|(_, file)| is_old(file)) {
        mount.write(format!("db/t/{}", file.name), "old");
    }
    let all = Vec::from_iter(stories.iter().map(|story| story.steps.join("; ")));
    assert_eq!(mount.play("db/t", &all.join("; reset; ")), "");

    let unfinished: BTreeMap<_, _> = mount.unfinished().into_iter().map(Into::into).collect();
    let (mut causes, mut wrong) = (BTreeMap::<_, u32>::new(), Vec::new());
    for (story, file) in files() {
        let (path, bytes) = (format!("db/t/{}", file.name), str::from_utf8(&file.bytes).unwrap());
        let part = std::fs::read_to_string(mount.path(&path)).ok();
        let expected = match file.cause {
            None => (Some(bytes), None),
            Some(_) => (is_old(file).then_some("old"), Some(bytes)),
        };
        let found = (part.as_deref(), unfinished.get(&path).map(String::as_str));
        if found != expected {
            wrong
                .push(format!("{path} is {found:?}, not {expected:?}: {}", story.steps.join("; ")));
        }
        *causes.entry(file.cause).or_default() += 1;
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(causes.len() == 3 && causes.values().all(|&files| files >= 5), "{causes:?}");
    mount.check();
}
