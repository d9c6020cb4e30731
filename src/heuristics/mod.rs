//! Every rule of the engine that rests on timing, or on what a file is called.
//!
//! Each is a guess about what a tool means, and says which tool needs it. `docs/heuristics.md` has the
//! same rules for users. A new rule goes into both, and only where no exact rule will do.

mod names;
mod timing;

pub(crate) use self::names::{
    ICEBERG_DIRECTORY, MANAGERS, checksum_name, database_of_journal, is_checksum_name,
    is_iceberg_metadata, is_marker, objection, parquet_ending,
};
pub use self::names::{is_hidden_directory, is_hidden_file, is_parquet};
pub(crate) use self::timing::{
    CLOCK_TICK, JUST_NOW, LONGEST_EMPTYING, LOSS_EVERY, LOSSES_AT_ONCE, PROMPT_RELEASE,
    PURGE_GRACE, REMOVAL_MEMORY, REOPENED_WITHIN, SEEN_WITHIN, SETTLE, STRAY_SLACK, TIME_TO_FOLLOW,
};

/// `cp` copies a large file in steps of at least this size. So such a step is taken to be part of a
/// copy of the whole file, which shares the bytes.
pub(crate) const WHOLE_FILE_STEP_BYTES: u64 = 1 << 30;

/// In a cluster, a process that has read two parts of a directory in the order of their names, as `tar` and
/// a query engine do, is taken to go on. This many are fetched ahead of it, and more as it does go on.
pub(crate) const FIRST_PARTS_AHEAD: u32 = 8;
pub(crate) const MOST_PARTS_AHEAD: u32 = 128;
