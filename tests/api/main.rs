//! The engine's released API: every item that its documentation shows. This program does nothing
//! when it runs. It stops compiling if one of those items goes, or changes in a way that would break
//! a caller.
//!
//! Add a release's new items here. Never change or remove a line.

#![allow(dead_code, clippy::pedantic, clippy::type_complexity)]

macro_rules! implements {
    ($type:ty: $($bound:path),+) => {
        const _: () = {
            const fn check<T: $($bound +)+>() {}
            check::<$type>();
        };
    };
}

/// Without `..` these must be all of the fields, so that a caller can build the struct.
macro_rules! fields {
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }, ..) => {
        $(const _: fn(&$name) -> *const $type = |it| &raw const it.$field;)+
    };
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        fields!($name { $($field: $type),+ }, ..);
        const _: fn($($type),+) -> $name = |$($field),+| $name { $($field),+ };
    };
}

/// Without `..` these must be all of the variants, so that a caller's `match` needs no wildcard.
macro_rules! variants {
    ($name:ident { $($variant:ident $(($inner:ty))? $({ $($fields:tt)+ })?),+ $(,)? }, ..) => {
        $(variants!(@one $name $variant $(($inner))? $({ $($fields)+ })?);)+
    };
    ($name:ident { $($variant:ident),+ $(,)? }) => {
        variants!($name { $($variant),+ }, ..);
        const _: fn($name) = |it| match it { $($name::$variant)|+ => {} };
    };
    (@one $name:ident $variant:ident) => {
        const _: $name = $name::$variant;
    };
    (@one $name:ident $variant:ident ($inner:ty)) => {
        const _: fn($inner) -> $name = $name::$variant;
    };
    (@one $name:ident $variant:ident { $($field:ident: $type:ty),+ }) => {
        const _: fn($($type),+) -> $name = |$($field),+| $name::$variant { $($field),+ };
    };
}

mod functions;
mod types;
