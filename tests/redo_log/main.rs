//! Runs the checks of the redo log's fuzzer on seeded inputs. `scripts/fuzz` searches for longer.

#[path = "../mutation/mod.rs"]
mod mutation;
mod properties;

fn input(damage: [u8; 2], bodies: &[&[u8]]) -> Vec<u8> {
    let frames = bodies.iter().map(|body| [&[u8::try_from(body.len()).unwrap()], *body].concat());
    damage.into_iter().chain(frames.flatten()).collect()
}

#[test]
fn fuzzed_redo_logs_keep_their_properties() {
    let every_item = b"\0\x03sql\x01\0\x01\x01\x02\x01\x02\x01b\x01\x03\x01t\x02\0";
    let nulls = [&b"\0\0"[..], &b"\x01\0".repeat(65), b"\x02\0"].concat();
    let good = [
        input([0, 1], &[every_item]),
        input([200, 0b10_11_00_10], &[every_item, b"\0\x01a\x02\x01", b"\x02\0\x02\x01\x02\0"]),
        input([128, 0b00_10_00_11], &[&nulls, b"\0\x02ab\x01\x01\xff\x01", b"\x02\x01", b"", b"x"]),
    ];
    assert!(good.iter().all(|it| properties::check(it)));
    mutation::fuzz(&good.each_ref().map(Vec::as_slice), 10_000, properties::check);
}
