//! The store's promises, on real files.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tempfile::TempDir;

use super::*;
use crate::caching::eviction::Policy;

const KIB: usize = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Debug, PartialEq)]
pub struct Blob {
    id: u32,
    body: Bytes,
}

impl Blob {
    pub fn new(id: u32, size: usize) -> Arc<Self> {
        Arc::new(Self { id, body: id.to_be_bytes().repeat(size / 4).into() })
    }
}

impl Value for Blob {
    fn weight(&self) -> usize {
        self.body.len()
    }

    fn encode(&self, meta: &mut Vec<u8>) -> Bytes {
        meta.extend(self.id.to_be_bytes());
        self.body.clone()
    }

    fn decode(meta: &[u8], body: Bytes) -> Option<Self> {
        Some(Self { id: u32::from_be_bytes(meta.try_into().ok()?), body })
    }

    fn digest_key(&self) -> Option<[u8; 16]> {
        Some(u128::from(self.id + 1).to_be_bytes())
    }

    fn slices(&self) -> Option<Slices> {
        Some(Slices { version: self.id.into(), count: 2 })
    }
}

pub fn head(n: u32) -> Key {
    let mut object = [0; 20];
    object[..4].copy_from_slice(&n.to_le_bytes());
    Key { object, part: Part::Head }
}

/// A store with its folder and its metrics.
struct Rig {
    store: Store<Blob>,
    registry: Registry,
    config: cache::Cache,
    root: TempDir,
}

impl Rig {
    fn new(memory: u64, disk: u64) -> Self {
        Self::open(TempDir::new().unwrap(), cache::Cache { memory, disk, ..Default::default() })
    }

    fn open(root: TempDir, config: cache::Cache) -> Self {
        let registry = Registry::new();
        let store = Store::open(&root.path().join("cache"), &config, &registry).unwrap();
        Self { store, registry, config, root }
    }

    async fn restart(self) -> Self {
        self.restart_with(|_| ()).await
    }

    async fn restart_with(self, change: impl FnOnce(&mut cache::Cache)) -> Self {
        let Self { store, mut config, root, .. } = self;
        store.flush().await.unwrap();
        drop(store);
        change(&mut config);
        Self::open(root, config)
    }

    fn folder(&self) -> PathBuf {
        self.root.path().join("cache")
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.folder()).unwrap().map(|file| file.unwrap().path())
    }

    fn file_bytes(&self) -> u64 {
        self.files().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
    }

    async fn fill(&self, ids: std::ops::Range<u32>, size: usize) {
        for id in ids {
            self.store.put(head(id), Blob::new(id, size)).await;
        }
        self.store.flush().await.unwrap();
    }

    /// Which of these are found, each checked against what `fill` stored.
    async fn found(&self, ids: std::ops::Range<u32>, size: usize) -> Vec<u32> {
        let mut found = Vec::new();
        for id in ids {
            if let Some((value, _)) = self.store.get(&head(id)).await {
                assert!(value == Blob::new(id, size), "wrong bytes for {id}");
                found.push(id);
            }
        }
        found
    }

    fn metric(&self, series: &str) -> u64 {
        let text = prometheus::TextEncoder.encode_to_string(&self.registry.gather()).unwrap();
        let prefix = format!("waypost_store_{series} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    async fn wait_for(&self, what: &str, condition: impl Fn(&Self) -> bool) {
        let started = Instant::now();
        while !condition(self) {
            assert!(started.elapsed() < Duration::from_secs(30), "never saw {what}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

#[tokio::test]
async fn a_memory_hit_is_the_value_itself_and_a_disk_hit_rises_to_memory() {
    let rig = Rig::new(MIB, 8 * MIB);
    let blob = Blob::new(1, KIB);
    rig.store.put(head(1), blob.clone()).await;
    assert!(Arc::ptr_eq(&rig.store.in_memory(&head(1)).unwrap(), &blob));
    let rig = rig.restart().await;
    assert!(rig.store.contains(&head(1)) && rig.store.in_memory(&head(1)).is_none());
    assert_eq!(rig.store.get(&head(1)).await, Some((blob.clone(), Tier::Disk)));
    assert_eq!(rig.store.get(&head(1)).await, Some((blob, Tier::Memory)));
}

#[tokio::test]
async fn a_burst_far_beyond_memory_and_the_queue_loses_nothing() {
    let rig = Rig::new(2 * MIB, 256 * MIB);
    let puts = (0..96).map(|id| rig.store.put(head(id), Blob::new(id, SLICE_BYTES)));
    futures_util::future::join_all(puts).await;
    assert!(rig.metric("bytes{tier=\"memory\"}") <= 2 * MIB);
    assert_eq!(rig.restart().await.found(0..96, SLICE_BYTES).await.len(), 96);
}

#[tokio::test]
async fn through_churn_and_restarts_a_key_has_its_latest_value_or_none() {
    for (seed, policy) in (0..).zip(Policy::ALL) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(64 << 10, MIB).restart_with(|config| config.policy = policy).await;
        let (mut model, mut hits) = (HashMap::new(), 0);
        for step in 0..4000 {
            let key = head(rng.u32(..600));
            match rng.u8(..10) {
                0..4 => {
                    let blob = Blob::new(step, rng.usize(..8 * KIB));
                    model.insert(key, blob.clone());
                    rig.store.put(key, blob).await;
                }
                4 => {
                    model.remove(&key);
                    rig.store.remove(&key);
                }
                _ => {
                    let found = rig.store.get(&key).await.map(|(value, _)| value);
                    assert!(found.is_none() || found.as_ref() == model.get(&key), "{policy}");
                    hits += usize::from(found.is_some());
                }
            }
            if step % 1000 == 999 {
                rig = rig.restart().await;
            }
        }
        assert!(hits > 400, "{policy}: {hits}");
        assert_eq!(rig.metric("disk_errors_total{kind=\"damaged\"}"), 0);
        rig.wait_for("the files within their bound", |rig| rig.file_bytes() <= MIB).await;
    }
}

#[tokio::test]
async fn what_memory_keeps_answering_for_stays_on_disk_through_a_scan() {
    let rig = Rig::new(MIB, 4 * MIB);
    rig.fill(0..20, 8 * KIB).await;
    for round in 1..40 {
        assert_eq!(rig.found(0..20, 8 * KIB).await.len(), 20);
        rig.fill(round * 50..round * 50 + 50, 8 * KIB).await;
    }
    assert!(rig.metric("evictions_total{tier=\"disk\"}") > 1000);
    assert_eq!(rig.restart().await.found(0..20, 8 * KIB).await.len(), 20);
}

#[tokio::test]
async fn damaged_files_cost_only_the_entries_that_they_touch() {
    let rig = Rig::new(64 << 10, 8 * MIB);
    rig.fill(0..1000, 2 * KIB).await;
    let mut files: Vec<_> = rig.files().collect();
    files.sort();
    let open = |n: usize| fs::File::options().write(true).open(&files[n]).unwrap();
    open(0).write_all_at(b"garbage", 5000).unwrap();
    open(3).write_all_at(b"garbage", 200).unwrap();
    open(4).set_len(9000).unwrap();
    open(7).set_len(1000).unwrap();
    open(9).write_all_at(b"\x02", 15).unwrap();
    fs::remove_file(&files[10]).unwrap();
    fs::write(rig.folder().join("notes.txt"), "not the store's").unwrap();
    // A segment holds about 110 of these. Two have lost their data, and two more their index.
    let before = rig.found(0..1000, 2 * KIB).await.len();
    assert!((700..1000).contains(&before), "{before}");
    assert!(rig.metric("disk_errors_total{kind=\"damaged\"}") > 0);
    let rig = rig.restart().await;
    let after = rig.found(0..1000, 2 * KIB).await.len();
    assert!((400..before).contains(&after), "{after}");
    rig.fill(0..1000, 2 * KIB).await;
    assert!(rig.folder().join("notes.txt").exists());
    assert_eq!(rig.restart().await.found(0..1000, 2 * KIB).await.len(), 1000);
}

#[tokio::test]
async fn a_failing_disk_leaves_memory_working_and_is_used_again_when_it_mends() {
    let rig = Rig::new(MIB, 8 * MIB);
    // Permissions would not stop root, but a file where the folder should be stops anyone.
    fs::remove_dir(rig.folder()).unwrap();
    fs::write(rig.folder(), "").unwrap();
    rig.store.put(head(0), Blob::new(0, KIB)).await;
    rig.wait_for("the failure", |rig| rig.metric("disk_healthy") == 0).await;
    rig.store.put(head(1), Blob::new(1, KIB)).await;
    assert_eq!(rig.found(0..2, KIB).await, [0, 1]);
    assert_eq!(rig.metric("disk_skipped_total"), 2);
    fs::remove_file(rig.folder()).unwrap();
    rig.wait_for("the recovery", |rig| rig.metric("disk_healthy") == 1).await;
    assert_eq!(rig.found(0..2, KIB).await, [0, 1]);
    assert_eq!(rig.restart().await.found(0..2, KIB).await, [0, 1]);
}

#[tokio::test]
async fn a_second_store_in_one_folder_is_refused() {
    let rig = Rig::new(MIB, MIB);
    let error = Store::<Blob>::open(&rig.folder(), &rig.config, &Registry::new()).err().unwrap();
    assert!(format!("{error:#}").contains("another edge is using it"), "{error:#}");
}

#[tokio::test]
async fn on_second_request_only_what_is_hit_or_fetched_again_is_written() {
    let rig = Rig::new(MIB, 8 * MIB);
    let rig = rig.restart_with(|config| config.admission = Admission::SecondRequest).await;
    rig.fill(0..10, KIB).await;
    rig.fill(3..4, KIB).await;
    assert_eq!(rig.found(7..8, KIB).await, [7]);
    assert_eq!(rig.restart().await.found(0..10, KIB).await, [3, 7]);
}

#[tokio::test]
async fn digest_keys_cover_both_tiers_once_and_outlast_a_restart() {
    let expected: Vec<_> = (1..=5000u128).map(u128::to_be_bytes).collect();
    let listed = async |rig: &Rig| {
        let mut keys = rig.store.digest_keys().await;
        keys.sort_unstable();
        keys
    };
    let memory_only = Rig::new(8 * MIB, 0);
    memory_only.fill(0..5000, 16).await;
    assert!(listed(&memory_only).await == expected);
    let rig = Rig::new(MIB, 8 * MIB);
    rig.fill(0..5000, 16).await;
    assert!(listed(&rig).await == expected);
    assert!(listed(&rig.restart().await).await == expected);
}

#[tokio::test]
async fn a_sweep_removes_the_chosen_heads_and_their_slices_for_good() {
    let rig = Rig::new(64 << 10, 8 * MIB);
    let slice = |id: u32| Key { part: Part::Slice { version: id.into(), index: 1 }, ..head(id) };
    for id in 0..200 {
        rig.store.put(slice(id), Blob::new(0, KIB)).await;
        rig.store.put(head(id), Blob::new(id, KIB)).await;
    }
    let judge = |blob: &Blob| if blob.id.is_multiple_of(2) { Fate::Remove } else { Fate::Keep };
    rig.store.sweep(judge).await.unwrap();
    let odd = || (1..200).step_by(2);
    assert!(odd().eq(rig.found(0..200, KIB).await));
    let rig = rig.restart().await;
    assert!(odd().eq(rig.found(0..200, KIB).await));
    assert!(odd().eq((0..200).filter(|&id| rig.store.contains(&slice(id)))));
}

#[tokio::test]
async fn a_sweep_replaces_values_in_both_tiers() {
    let rig = Rig::new(64 << 10, 8 * MIB);
    rig.fill(0..200, KIB).await;
    let judge = |blob: &Blob| match blob.body.len() {
        KIB => Fate::Replace(Arc::into_inner(Blob::new(blob.id, 8)).unwrap()),
        _ => Fate::Keep,
    };
    rig.store.sweep(judge).await.unwrap();
    assert_eq!(rig.found(0..200, 8).await.len(), 200);
    assert_eq!(rig.restart().await.found(0..200, 8).await.len(), 200);
}

#[tokio::test]
async fn a_smaller_disk_keeps_the_newest_and_no_disk_keeps_nothing() {
    let rig = Rig::new(MIB, 16 * MIB);
    rig.fill(0..1000, 8 * KIB).await;
    let rig = rig.restart_with(|config| config.disk = 2 * MIB).await;
    rig.wait_for("the files to shrink", |rig| rig.file_bytes() <= 2 * MIB).await;
    assert_eq!(rig.found(900..1000, 8 * KIB).await.len(), 100);
    assert_eq!(rig.restart_with(|config| config.disk = 0).await.file_bytes(), 0);
}
