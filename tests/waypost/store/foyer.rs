//! Why the disk tier is our own: what foyer's hybrid cache does, with its safest settings.
//!
//! If these begin to fail, foyer has changed, and it is worth another look.

use std::ops::Range;
use std::path::Path;

use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy,
};

const MIB: usize = 1 << 20;

type Cache = HybridCache<u64, Vec<u8>>;

#[tokio::test]
async fn foyer_brings_removed_entries_back_in_spite_of_its_tombstone_log() {
    let folder = tempfile::tempdir().unwrap();
    let cache = open(folder.path()).await;
    for key in 0..1000 {
        cache.insert(key, vec![1; 100]);
    }
    cache.storage().wait().await;
    assert_eq!(found(&cache, 0..1000).await, 1000);
    (0..600).for_each(|key| cache.remove(&key));

    let cache = restart(cache, folder.path()).await;
    assert_eq!(found(&cache, 0..600).await, 0);
    // The log goes on from its first page, over tombstones that are still needed.
    (600..1000).for_each(|key| cache.remove(&key));

    let cache = restart(cache, folder.path()).await;
    let revived = found(&cache, 0..600).await;
    println!("{revived} of 600 removed entries came back");
    assert!(revived > 0);
}

#[tokio::test]
async fn foyer_loses_part_of_a_burst_that_its_disk_has_room_for() {
    let folder = tempfile::tempdir().unwrap();
    let cache = open(folder.path()).await;
    // On this one thread the flusher cannot run meanwhile, as with a disk slower than the origin.
    for key in 0..64 {
        cache.insert(key, vec![1; MIB]);
    }
    let kept = found(&restart(cache, folder.path()).await, 0..64).await;
    println!("{kept} of 64 slices were kept");
    assert!((1..64).contains(&kept), "{kept}");
}

async fn open(folder: &Path) -> Cache {
    let device = FsDeviceBuilder::new(folder).with_capacity(256 * MIB).build().unwrap();
    HybridCacheBuilder::new()
        .with_policy(HybridCachePolicy::WriteOnInsertion)
        .memory(16 * MIB)
        .with_weighter(|_: &u64, value: &Vec<u8>| value.len())
        .storage()
        .with_engine_config(BlockEngineConfig::new(device).with_tombstone_log(true))
        .build()
        .await
        .unwrap()
}

async fn restart(cache: Cache, folder: &Path) -> Cache {
    cache.storage().wait().await;
    cache.close().await.unwrap();
    drop(cache);
    open(folder).await
}

async fn found(cache: &Cache, keys: Range<u64>) -> usize {
    let mut found = 0;
    for key in keys {
        found += usize::from(cache.get(&key).await.unwrap().is_some());
    }
    found
}
