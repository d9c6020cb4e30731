//! Tests through a real mount, with the real binary and real tools.

/// Makes a test of each named `fn(Mode)` for each way of moving bytes.
macro_rules! in_both_modes {
    ($($name:ident),* $(,)?) => {
        mod passthrough {
            $(#[test] fn $name() { crate::support::Mode::Passthrough.run(super::$name) })*
        }
        mod served {
            $(#[test] fn $name() { crate::support::Mode::Served.run(super::$name) })*
        }
    };
}

mod caching;
mod clients;
mod commands;
mod config;
mod conformance;
mod crashes;
mod daemon;
mod damage;
mod ddl;
mod drafts;
mod dropping;
mod endurance;
mod files;
mod fixture;
mod full_disk;
mod globs;
mod importing;
mod isolation;
mod limits;
mod model;
mod races;
mod readme;
mod snapshots;
mod support;
mod time_travel;
mod transactions;
mod users;
mod views;
