//! Has libFuzzer look for an input that breaks a property of the redo log.

#![no_main]

#[path = "../../tests/redo_log/properties.rs"]
mod properties;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    properties::check(input);
});
