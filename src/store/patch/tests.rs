use super::*;

/// Makes random changes to `bytes`, and stores them as frames. Returns the file as it is after each.
fn edit(file: &File, mut bytes: Vec<u8>, random: &mut fastrand::Rng) -> Vec<(u64, Vec<u8>)> {
    let (mut at, mut states) = (0, Vec::new());
    for _ in 0..40 {
        let (offset, len, size) = (random.usize(..300), random.usize(1..80), bytes.len());
        let mut data = Vec::new();
        let frame = match random.u8(..6) {
            0 => {
                bytes.resize(offset, 0);
                Frame::of_size(offset as u64)
            }
            1 => {
                bytes[offset.min(size)..(offset + len).min(size)].fill(0);
                Frame::of_hole(offset as u64..(offset + len) as u64, size as u64)
            }
            _ => {
                data.resize_with(len, || random.u8(1..));
                bytes.resize(size.max(offset + len), 0);
                bytes[offset..offset + len].copy_from_slice(&data);
                Frame::of_bytes(offset as u64, len as u64, size as u64)
            }
        };
        file.write_all_at(&frame.encode(at, &data), at).unwrap();
        at += frame.stored_bytes();
        states.push((at, bytes.clone()));
    }
    states
}

fn read(overlay: &Overlay, file: &File, below: &[u8], range: Range<usize>) -> Vec<u8> {
    let mut bytes = vec![0; range.end];
    for (part, origin) in overlay.locate(range.start as u64..range.end as u64) {
        let part = usize::try_from(part.start).unwrap()..usize::try_from(part.end).unwrap();
        match origin {
            Origin::Patch(at) => file.read_exact_at(&mut bytes[part], at).unwrap(),
            Origin::Below => part.for_each(|at| bytes[at] = below.get(at).copied().unwrap_or(0)),
        }
    }
    bytes.split_off(range.start)
}

#[test]
fn each_beginning_of_a_patch_gives_the_file_as_it_was_then() {
    for seed in 0..100 {
        let (mut random, file) = (fastrand::Rng::with_seed(seed), tempfile::tempfile().unwrap());
        let below = Vec::from_iter((0..200).map(|_| random.u8(1..)));
        let mut overlay = Overlay::default();
        for (len, bytes) in edit(&file, below.clone(), &mut random) {
            overlay.read_to(&file, len).unwrap();
            let start = random.usize(..=bytes.len());
            for range in [0..bytes.len(), start..random.usize(start..=bytes.len())] {
                assert_eq!(read(&overlay, &file, &below, range.clone()), bytes[range], "{seed}");
            }
        }
    }
}

#[test]
fn the_whole_frames_end_where_the_damage_begins() {
    let (mut random, file) = (fastrand::Rng::with_seed(1), tempfile::tempfile().unwrap());
    let states = edit(&file, vec![1; 200], &mut random);
    let (end, _) = states[39];
    for (len, bytes) in states[..39].iter().rev() {
        let whole = (*len, Some(bytes.len() as u64));
        assert_eq!(whole_frames(&file, 0..len + SECTOR_BYTES - 1).unwrap(), whole);
        let (at, mut byte) = (len + random.u64(..HEADER_BYTES), [0]);
        file.read_exact_at(&mut byte, at).unwrap();
        file.write_all_at(&[byte[0] ^ 0x10], at).unwrap();
        assert_eq!(whole_frames(&file, 0..end).unwrap(), whole);
    }
}

#[test]
fn a_frame_whose_bytes_were_lost_is_not_whole() {
    let (file, frame) = (tempfile::tempfile().unwrap(), Frame::of_bytes(7, 1000, 0));
    file.write_all_at(&frame.encode(0, &[9; 1000]), 0).unwrap();
    assert_eq!(whole_frames(&file, 0..1536).unwrap(), (1536, Some(1007)));
    file.write_all_at(&[0; 512], 512).unwrap();
    assert_eq!(whole_frames(&file, 0..1536).unwrap(), (0, None));
}
