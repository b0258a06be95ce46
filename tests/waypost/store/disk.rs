//! What reaches the disk, and what happens when it cannot.

use std::fs;
use std::process::Command;

use super::{EDGE, KIB, MIB, Object, Rig};
use crate::support::eventually;

#[tokio::test]
async fn a_failing_disk_degrades_to_memory_and_says_so_until_it_mends() {
    let mut rig = Rig::start("").await;
    // Permissions would not stop root, but a file where the folder should be stops anyone.
    fs::remove_dir_all(rig.folder()).unwrap();
    fs::write(rig.folder(), "").unwrap();
    let objects = || (0..8).map(Object::assorted);
    assert_eq!(rig.hits(objects()).await, 0);
    rig.wait_for_disk_health(false).await;
    assert_eq!(rig.hits(objects()).await, 8);
    assert_eq!(rig.cdn.log(EDGE).matches("cannot write to the disk cache").count(), 1);

    fs::remove_file(rig.folder()).unwrap();
    rig.wait_for_disk_health(true).await;
    rig.hit(Object::small(100)).await;
    rig.restart().await;
    assert!(rig.hit(Object::small(100)).await);
}

#[tokio::test]
#[ignore = "needs unshare, to mount a small file system"]
async fn a_full_disk_costs_no_request_and_makes_room_for_itself() {
    let mut rig = Rig::describe("cache = { memory = '128MiB', disk = '64MiB' }").await;
    let folder = rig.folder();
    fs::create_dir_all(&folder).unwrap();
    rig.cdn.spawn(EDGE, |edge| {
        let mut confined = Command::new("unshare");
        confined.args(["-rm", "sh", "-c", r#"mount -t tmpfs -o size=8m none "$0" && exec "$@""#]);
        confined.arg(folder).arg(edge.get_program()).args(edge.get_args());
        *edge = confined;
    });
    rig.cdn.start(&["ns1"]).await;
    rig.cdn.ready(EDGE).await;
    assert!(rig.cdn.log(EDGE).contains("has room for 8 MiB"));
    let objects = || (0..48).map(Object::assorted);
    assert_eq!(rig.hits(objects()).await, 0);
    eventually("the log says why", async || rig.cdn.log(EDGE).contains("No space left")).await;
    assert!(rig.metric("disk_errors_total", &[("kind", "write")]).await > 0.0);
    assert_eq!(rig.hits(objects()).await, 48);
    rig.wait_for_disk_health(true).await;
}

#[tokio::test]
async fn on_second_request_a_one_off_object_never_reaches_the_disk() {
    let mut rig = Rig::start("cache = { admission = 'second-request' }").await;
    let (once, twice) = (|| (0..8).map(Object::assorted), || (8..16).map(Object::assorted));
    assert_eq!(rig.hits(once().chain(twice())).await, 0);
    assert_eq!(rig.metric("disk_written_bytes_total", &[]).await, 0.0);
    assert_eq!(rig.hits(twice()).await, 8);
    rig.restart().await;
    assert_eq!((rig.hits(once()).await, rig.hits(twice()).await), (0, 8));
}

#[tokio::test]
async fn both_tiers_stay_within_their_sizes_under_every_policy() {
    let run = async |policy| {
        let cache = format!("cache = {{ memory = '4MiB', disk = '8MiB', policy = '{policy}' }}");
        let rig = Rig::start(&cache).await;
        rig.hits((0..80).map(|seed| Object { seed, size: 200 * KIB })).await;
        let size = |path: &std::path::PathBuf| path.metadata().map_or(0, |file| file.len());
        let fits = async || rig.files().iter().map(size).sum::<u64>() <= 8 * MIB as u64;
        eventually("the files are within their bound", fits).await;
        assert!(rig.metric("bytes", &[("tier", "memory")]).await <= (4 * MIB) as f64, "{policy}");
        assert!(rig.metric("evictions_total", &[("tier", "disk")]).await > 0.0, "{policy}");
    };
    futures_util::future::join_all(["s3fifo", "sieve", "lru", "lfu", "fifo"].map(run)).await;
}

#[tokio::test]
async fn with_no_disk_an_edge_caches_in_memory_and_writes_nothing() {
    let rig = Rig::start("cache = { disk = '0' }").await;
    assert_eq!(rig.hits([Object::assorted(7); 2]).await, 1);
    assert!(!rig.folder().exists());
}
