//! kill -9, and files that are not as the edge left them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use fastrand::Rng;
use futures_util::{StreamExt, stream};

use super::{EDGE, Object, Rig};

const CACHE: &str = "cache = { memory = '8MiB', disk = '128MiB' }";

#[tokio::test]
async fn after_a_kill_all_that_is_five_seconds_old_is_back() {
    let mut rig = Rig::start(CACHE).await;
    let objects = || (0..120).map(Object::assorted);
    // A burst of several times the memory and the write queue together.
    let fills = stream::iter(objects()).for_each_concurrent(30, async |object| {
        rig.hit(object).await;
    });
    fills.await;
    rig.settle().await;
    rig.crash().await;
    assert_eq!(rig.hits(objects()).await, 120);
    assert_eq!(rig.metric("disk_errors_total", &[]).await, 0.0);
}

#[tokio::test]
async fn kills_during_fills_and_damage_to_the_files_never_yield_a_wrong_byte() {
    // Smaller than the objects together, so that kills also fall in eviction and compaction.
    let mut rig = Rig::start("cache = { memory = '4MiB', disk = '32MiB' }").await;
    let mut rng = Rng::with_seed(4);
    let (mut hits, mut cut_short, mut noticed) = (0, 0, 0.0);
    for round in 0..8 {
        let recent = round * 16..round * 16 + 48;
        let mut requests = Vec::new();
        for object in recent.clone().skip(16).map(Object::assorted) {
            let fetch = rig.cdn.fetch(EDGE, "static", &object.path());
            requests.push(async move { (object, fetch.try_send().await) });
        }
        rng.shuffle(&mut requests);
        let mut replies = stream::iter(requests).buffer_unordered(8).enumerate();
        let fatal = rng.usize(4..20);
        while let Some((number, (object, reply))) = replies.next().await {
            match reply {
                Ok(reply) => object.check(&reply),
                Err(error) => {
                    assert!(number > fatal, "{object:?} failed before the kill: {error:#}");
                    cut_short += 1;
                }
            }
            if number == fatal {
                rig.cdn.kill(EDGE);
            }
        }
        damage(&rig.files(), &mut rng);
        rig.cdn.start(&[EDGE]).await;
        damage(&rig.files(), &mut rng);
        hits += rig.hits(recent.map(Object::assorted)).await;
        noticed += rig.metric("disk_errors_total", &[]).await;
    }
    assert!(hits > 0 && cut_short > 0 && noticed > 0.0, "{hits}, {cut_short}, {noticed}");
}

/// Does each kind of harm once. A running edge may delete a file first, which is as good.
fn damage(files: &[PathBuf], rng: &mut Rng) {
    for kind in 0..6 {
        let (Some(path), Some(other)) = (rng.choice(files), rng.choice(files)) else { return };
        let Ok(file) = File::options().write(true).open(path) else { continue };
        let offset = rng.u64(..=file.metadata().unwrap().len());
        match kind {
            0 => file.write_all_at(&[rng.u8(..)], offset).unwrap(),
            1 => file.write_all_at(&[0; 4096], offset).unwrap(),
            2 => file.write_all_at(&crate::support::noise(offset, 100), offset).unwrap(),
            3 => file.set_len(offset).unwrap(),
            // Intact records in the wrong place.
            4 => drop(fs::copy(other, path)),
            _ => drop(fs::remove_file(path)),
        }
    }
}
