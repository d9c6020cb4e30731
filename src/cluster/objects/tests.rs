use std::collections::BTreeMap;

use super::*;

/// It refuses writes while `writes_left` is zero.
#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    objects: BTreeMap<String, Vec<u8>>,
    writes_left: Option<u32>,
}

impl Bucket for Memory {
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        let (mut object, mut store) = (Vec::new(), self.0.lock());
        if let Some(left) = &mut store.writes_left {
            *left = left.checked_sub(1).ok_or(Error::ObjectStore("it is down".to_owned()))?;
        }
        bytes.take(len).read_to_end(&mut object)?;
        assert!(store.objects.insert(key.to_owned(), object).is_none(), "{key} is written twice");
        Ok(())
    }

    fn get(&self, key: &str, portion: Portion, out: &mut dyn Write) -> Result<bool> {
        let Some(object) = self.0.lock().objects.get(key).cloned() else { return Ok(false) };
        let at = |offset: u64| object.len().min(offset.try_into().unwrap());
        let range = match portion {
            Portion::All => 0..object.len(),
            Portion::Range(range) => at(range.start)..at(range.end),
            Portion::Last(len) => object.len() - at(len)..object.len(),
        };
        object[range].chunks(50_000).try_for_each(|some| out.write_all(some))?;
        Ok(true)
    }

    fn has(&self, key: &str) -> Result<bool> {
        Ok(self.0.lock().objects.contains_key(key))
    }

    fn delete(&self, keys: Vec<String>) -> Result<()> {
        self.0.lock().objects.retain(|key, _| !keys.contains(key));
        Ok(())
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        let keys = Vec::from_iter(self.0.lock().objects.keys().cloned());
        keys.iter().filter(|key| key.starts_with(prefix)).try_for_each(|key| visit(key))
    }
}

fn setup() -> (Memory, Arc<Objects>, Series, File) {
    let memory = Memory::default();
    let objects = Objects::new(Box::new(memory.clone()), Uuid::max(), "memory".to_owned());
    let series = Series::new(Arc::new(objects.begin_series("parts/t/1")));
    (memory, objects, series, tempfile::tempfile().unwrap())
}

fn noise(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

#[test]
fn every_head_reads_back_as_the_file_was_whatever_failed_in_between() {
    for seed in 0..4 {
        let (memory, objects, mut series, file) = setup();
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), Vec::new());
        let mut heads = Vec::new();
        for _ in 0..40 {
            let len = random.choice([1, 700, 70_000, 70_000, 300_000, 2_500_000]).unwrap();
            let at = if random.bool() { model.len() } else { random.usize(..=model.len()) };
            if random.u8(..5) == 0 {
                model.resize(at + len, 0);
                file.set_len(model.len() as u64).unwrap();
            } else {
                let bytes = noise(&mut random, len);
                model.resize(model.len().max(at + len), 0);
                model[at..at + len].copy_from_slice(&bytes);
                file.write_all_at(&bytes, at as u64).unwrap();
            }
            memory.0.lock().writes_left = (random.u8(..4) == 0).then(|| random.u32(..2));
            let (len, choice) = (model.len() as u64, random.u8(..4));
            if choice == 0 {
                let _ = series.go_on(&objects, &file, len);
                continue;
            }
            let occasion = if choice == 1 { Occasion::Close } else { Occasion::Sync };
            let head = series.update(&objects, &file, len, occasion);
            heads.extend(head.map(|head| (head, checksum::extend(0, &model))));
        }
        assert!(heads.len() > 15);
        for (head, expected) in heads {
            assert_eq!(checksum::extend(0, &objects.get_bytes(&head).unwrap()), expected);
        }
        objects.delete(&[series.pending().key().to_owned()]).unwrap();
    }
}

#[test]
fn a_sync_uploads_what_is_new_and_a_close_leaves_few_requests_for_readers() {
    let (_, objects, mut series, file) = setup();
    let (mut random, mut len) = (fastrand::Rng::with_seed(1), 9_000_000);
    file.write_all_at(&noise(&mut random, 9_000_000), 0).unwrap();
    series.update(&objects, &file, len, Occasion::Sync).unwrap();
    for _ in 0..30 {
        file.write_all_at(&noise(&mut random, 1000), len).unwrap();
        let before = objects.traffic().0;
        len += 1000;
        series.update(&objects, &file, len, Occasion::Sync).unwrap();
        assert!((1000..1600).contains(&(objects.traffic().0 - before)));
    }
    let head = series.finish(&objects, &file, len).unwrap();
    let (layout, tail) = objects.layout(&head).unwrap();
    assert_eq!((layout.runs(0..len).len(), tail.offset, tail.bytes.len()), (4, 9_000_000, 30_000));
    let before = objects.traffic().0;
    assert_eq!(series.finish(&objects, &file, len).unwrap(), head);
    assert_eq!(objects.traffic().0, before);
}

#[test]
fn a_changed_byte_or_length_of_any_piece_is_found() {
    let (memory, objects, mut series, file) = setup();
    let mut random = fastrand::Rng::with_seed(2);
    file.write_all_at(&noise(&mut random, 4_300_000), 0).unwrap();
    let head = series.finish(&objects, &file, 4_300_000).unwrap();
    let whole = memory.0.lock().objects.clone();
    assert_eq!(whole.len(), 2);
    for (key, bytes) in &whole {
        for from_end in [1, 9, 17, 500, 5000, bytes.len()] {
            let (at, mut flipped) = (bytes.len() - from_end, bytes.clone());
            flipped[at] ^= 1 << random.u8(..8);
            for wrong in [flipped, bytes[..at].to_vec()] {
                memory.0.lock().objects.insert(key.clone(), wrong);
                assert!(matches!(objects.get_bytes(&head), Err(Error::Damaged(_))), "{key} {at}");
            }
        }
        memory.0.lock().objects.insert(key.clone(), bytes.clone());
    }
    objects.delete(&[series.pending().key().to_owned()]).unwrap();
    assert!(memory.0.lock().objects.is_empty());
}
