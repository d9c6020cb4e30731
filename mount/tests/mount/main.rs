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

/// The same, and again with the data directory on each other kind of filesystem.
macro_rules! on_every_backing {
    ($($name:ident),* $(,)?) => {
        in_both_modes!($($name),*);
        on_every_backing!(@on on_bindfs Bindfs $($name)*);
        on_every_backing!(@on on_btrfs Btrfs $($name)*);
        on_every_backing!(@on on_overlay Overlay $($name)*);
        on_every_backing!(@on on_tmpfs Tmpfs $($name)*);
        on_every_backing!(@on on_xfs Xfs $($name)*);
    };
    (@on $module:ident $backing:ident $($name:ident)*) => {
        mod $module {
            mod passthrough {
                use crate::support::{Backing, Mode};
                $(#[test] fn $name() { Backing::$backing.run(Mode::Passthrough, super::super::$name) })*
            }
            mod served {
                use crate::support::{Backing, Mode};
                $(#[test] fn $name() { Backing::$backing.run(Mode::Served, super::super::$name) })*
            }
        }
    };
}

mod caching;
mod clients;
mod commands;
mod config;
mod confinement;
mod conformance;
mod crashes;
mod daemon;
mod damage;
mod ddl;
mod descriptors;
mod drafts;
mod dropping;
mod edits;
mod endurance;
mod files;
mod fixture;
mod full_disk;
mod globs;
mod importing;
mod in_place;
mod isolation;
mod limits;
mod listings;
mod live;
mod locks;
mod model;
mod process_trees;
mod races;
mod readers;
mod readme;
mod reopening;
mod rotation;
mod running_out;
mod snapshots;
mod support;
mod time_travel;
mod transactions;
mod users;
mod views;
mod writers;
