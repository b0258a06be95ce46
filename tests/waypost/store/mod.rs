//! An edge's memory, disk and access log.

mod access_log;
mod crashes;
mod disk;
mod disks;
mod foyer;
mod large;
mod upgrade;

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;

use crate::support::{Cdn, Origin, Reply, eventually, noise, reply};

const EDGE: &str = "e1";
const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// One edge and its router, before an origin that has every [`Object`].
struct Rig {
    cdn: Cdn,
    origin: Origin,
}

#[derive(Clone, Copy, Debug)]
struct Object {
    seed: u64,
    size: usize,
}

impl Object {
    /// Objects of less than a slice, of exactly one, and of several.
    fn assorted(seed: u64) -> Self {
        let sizes = [0, 300, 5 * KIB, 5 * KIB, 70 * KIB, 70 * KIB, MIB, 2 * MIB + 7];
        Self { seed, size: sizes[seed as usize % sizes.len()] }
    }

    fn small(seed: u64) -> Self {
        Self { seed, size: 5 * KIB }
    }

    fn path(self) -> String {
        format!("/{}/{}", self.seed, self.size)
    }

    fn body(self) -> Bytes {
        noise(self.seed, self.size)
    }

    #[track_caller]
    fn check(self, reply: &Reply) {
        assert_eq!(reply.status, 200, "{self:?}");
        assert!(reply.body == self.body(), "wrong bytes for {self:?}");
    }
}

impl Rig {
    /// `keys` are the edge's.
    async fn start(keys: &str) -> Self {
        let mut rig = Self::describe(keys).await;
        rig.cdn.start_all().await;
        rig
    }

    async fn describe(keys: &str) -> Self {
        let origin = Origin::start(async |request| {
            let (seed, size) = request.uri().path()[1..].split_once('/').unwrap();
            let object = Object { seed: seed.parse().unwrap(), size: size.parse().unwrap() };
            reply(200, &[("cache-control", "max-age=3600"), ("etag", "\"1\"")], object.body())
        });
        Self::before(origin.await, keys)
    }

    fn before(origin: Origin, keys: &str) -> Self {
        let mut cdn = Cdn::new();
        cdn.tables("[routing]\nttl = 1").region("eu", "").router("ns1", "").edge(EDGE, "eu", keys);
        cdn.service("static", &origin.url(), "");
        Self { cdn, origin }
    }

    /// Fetches an object and checks its bytes. Returns whether the origin was spared.
    async fn hit(&self, object: Object) -> bool {
        let before = self.origin.count(&object.path());
        object.check(&self.cdn.fetch(EDGE, "static", &object.path()).send().await);
        self.origin.count(&object.path()) == before
    }

    async fn hits(&self, objects: impl IntoIterator<Item = Object>) -> usize {
        let mut hits = 0;
        for object in objects {
            hits += usize::from(self.hit(object).await);
        }
        hits
    }

    async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.cdn.metrics(EDGE).await.sum(&format!("waypost_store_{name}"), labels)
    }

    async fn wait_for_disk_health(&self, healthy: bool) {
        let reached = async || self.metric("disk_healthy", &[]).await == f64::from(healthy);
        eventually(&format!("disk_healthy is {healthy}"), reached).await;
    }

    /// Waits out the time after which the store promises to have written everything.
    async fn settle(&self) {
        tokio::time::sleep(Duration::from_secs(5)).await;
    }

    async fn crash(&mut self) {
        self.cdn.kill(EDGE);
        self.cdn.start(&[EDGE]).await;
    }

    async fn restart(&mut self) {
        self.cdn.stop(EDGE).await;
        self.cdn.start(&[EDGE]).await;
    }

    fn folder(&self) -> PathBuf {
        self.cdn.path(&format!("state/{EDGE}/cache"))
    }

    fn files(&self) -> Vec<PathBuf> {
        let files = std::fs::read_dir(self.folder()).unwrap();
        let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        files.sort();
        files
    }
}
