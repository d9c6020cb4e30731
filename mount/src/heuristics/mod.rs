//! Every rule of this crate that rests on timing, a process's name or a file's name.
//!
//! Each is a guess, made because no request gives the answer. So each says which tool needs it and
//! why, and has a row in the manual. These are constants and predicates only: nothing here does I/O.

pub mod file_names;
pub mod polars;
pub mod programs;
pub mod sharing;
pub mod timing;
