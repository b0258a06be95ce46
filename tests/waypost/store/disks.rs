//! `cache.disks`.

use crate::cache::rig::{Rig, source};
use crate::support::Site;

const OBJECTS: usize = 200;

/// The objects that are not on a disk after a restart. It then has them all.
async fn lost(rig: &mut Rig, site: &Site) -> Vec<usize> {
    rig.0.start_all().await;
    let mut lost = Vec::new();
    for number in 0..OBJECTS {
        let path = if number % 50 == 0 { format!("/large/{number}") } else { format!("/{number}") };
        let (before, reply) = (site.asked().len(), rig.get(&path).send().await);
        assert!(reply.body == Site::body(&path, 1), "{path}");
        if source(&reply) != "disk" || site.asked().len() > before {
            lost.push(number);
        }
    }
    lost
}

#[tokio::test]
async fn disks_share_by_size_and_one_that_is_lost_takes_only_its_own_objects() {
    let site = Site::start().await;
    let mut rig = Rig::describe(
        &site.url(),
        "",
        "cache.disks = [{ path = 'a', size = '100MiB' }, { path = 'b/c', size = '300MiB' }]",
    );
    rig.0.tables("[routing]\nttl = 0");
    assert_eq!(lost(&mut rig, &site).await.len(), OBJECTS);
    assert_eq!(
        rig.metric("waypost_store_capacity_bytes", &[("tier", "disk")]).await,
        f64::from(400 << 20)
    );
    rig.0.stop("e1").await;

    // It does not mount, and so misses a change.
    std::fs::rename(rig.0.path("a"), rig.0.path("away")).unwrap();
    rig.0.write("a", "");
    let on_a = lost(&mut rig, &site).await;
    assert!((20..=85).contains(&on_a.len()), "{}", on_a.len());
    assert_eq!(
        [
            rig.metric("waypost_store_disk_up", &[]).await,
            rig.metric("waypost_store_disk_healthy", &[]).await
        ],
        [1.0, 0.0]
    );
    rig.0.stop("e1").await;

    std::fs::remove_file(rig.0.path("a")).unwrap();
    std::fs::rename(rig.0.path("away"), rig.0.path("a")).unwrap();
    assert_eq!(lost(&mut rig, &site).await, on_a, "what it held may be out of date");
    rig.0.stop("e1").await;

    rig.0.replace("{ path = 'a', size = '100MiB' }, ", "");
    assert_eq!(lost(&mut rig, &site).await, on_a);
}
