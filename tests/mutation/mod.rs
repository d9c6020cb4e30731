//! A seeded mutation fuzzer, for the tests of both packages.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fastrand::Rng;

const PIECES: [&[u8]; 12] = [
    b"\0",
    b"\xff",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"'",
    b"\\",
    b"\n",
    b"%",
    b".",
    b"-",
    b"\xc3",
    b"0",
    b"18446744073709551615",
];

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>, other: &[u8]) {
    let at = rng.usize(..=bytes.len());
    let end = rng.usize(at..=bytes.len().min(at + 4));
    let from = rng.usize(..=other.len());
    let new = match rng.u8(..7) {
        0 => return bytes.truncate(at),
        1 => Vec::new(),
        2 => rng.choice(PIECES).unwrap().to_vec(),
        3 => other[from..rng.usize(from..=other.len())].to_vec(),
        4 => bytes[at..end].iter().map(|byte| byte ^ 1 << rng.u8(..8)).collect(),
        5 => bytes[at..end].iter().map(|_| rng.u8(b'0'..=b'9')).collect(),
        _ => (at..end).map(|_| rng.u8(..)).collect(),
    };
    bytes.splice(at..end, new);
}

/// Gives `check` mutations of the `good` inputs, a hundred times as many in a soak. It says whether
/// an input was accepted, and those that were are mutated further.
pub fn fuzz(good: &[&[u8]], rounds: u32, mut check: impl FnMut(&[u8]) -> bool) {
    let rounds = if std::env::var_os("ATOMICFS_SOAK").is_some() { rounds * 100 } else { rounds };
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    let mut pool: Vec<_> = good.iter().map(|it| it.to_vec()).collect();
    for _ in 0..rounds {
        let parents = if rng.bool() { good.len() } else { pool.len() };
        let mut input = pool[rng.usize(..parents)].clone();
        for _ in 0..rng.u8(1..4) {
            let other = rng.choice(good).unwrap();
            mutate(&mut rng, &mut input, other);
        }
        let result = catch_unwind(AssertUnwindSafe(|| check(&input))).unwrap_or_else(|panic| {
            eprintln!("the input was b\"{}\"", input.escape_ascii());
            resume_unwind(panic)
        });
        accepted += u32::from(result);
        if result && input.len() < 4096 {
            pool.push(input);
            if pool.len() > 1000 {
                pool.swap_remove(rng.usize(good.len()..pool.len()));
            }
        }
    }
    assert!(0 < accepted && accepted < rounds, "{accepted} of {rounds} inputs were accepted");
}
