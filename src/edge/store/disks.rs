//! An edge's disks. All of one object is on one of them, so losing a disk loses only its objects.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;

use super::disk::{Disk, discard};
use super::entry::{Key, Value};
use super::memory::Memory;
use super::metrics::Metrics;
use crate::config::cache::{self, Volume};
use crate::node::files;
use crate::placement::{Algorithm, KeyId, Placement};

/// Beside the usual folder. It lists the disks that the last run had open: any other has missed that
/// run's removals.
const LAST_OPEN: &str = "disks.json";
const MAX_WEIGHT: u64 = 1000;

pub struct Disks<V> {
    /// `None` for one that could not be opened. Its objects stay in memory, and no others move.
    disks: Vec<Option<Disk<V>>>,
    /// `None` unless there are several.
    placement: Option<Placement>,
}

impl<V: Value> Disks<V> {
    /// `usual` is the folder for a config that lists none. It blocks while it reads the indexes.
    pub fn open(
        usual: &Path,
        config: &cache::Cache,
        metrics: &Metrics,
        memory: &Arc<Memory<V>>,
    ) -> anyhow::Result<Self> {
        let only = Volume { path: usual.into(), size: config.disk };
        let volumes =
            if config.disks.is_empty() && config.disk > 0 { &[only][..] } else { &config.disks };
        if volumes.iter().all(|volume| volume.path != usual) {
            discard(usual).with_context(|| format!("cannot empty {}", usual.display()))?;
        }
        let list = usual.with_file_name(LAST_OPEN);
        let last_open: Option<Vec<PathBuf>> = files::load(&list)?;
        let placement = (volumes.len() > 1).then(|| placement(volumes)).transpose()?;
        let open = |(number, Volume { path, size }): (usize, &Volume)| {
            if path != usual
                && last_open.as_ref().is_some_and(|paths| !paths.contains(&absolute(path)))
            {
                discard(path)?;
            }
            let lender = memory.clone();
            let is_ours = |key: &Key| choose(placement.as_ref(), key) == number;
            Disk::open(path, *size, is_ours, config, metrics.clone(), move |bytes| {
                lender.lend(bytes)
            })
        };
        let opened: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = volumes
                .iter()
                .enumerate()
                .map(|volume| scope.spawn(move || open(volume)))
                .collect();
            threads
                .into_iter()
                .map(|thread| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
                .collect()
        });
        let (can_do_without, mut disks) = (opened.iter().any(Result::is_ok), Vec::new());
        for (disk, Volume { path, .. }) in opened.into_iter().zip(volumes) {
            match disk.with_context(|| format!("cannot keep the cache in {}", path.display())) {
                Err(error) if can_do_without => {
                    tracing::error!(
                        "{error:#}; its objects stay in memory until this edge restarts"
                    );
                    metrics.set_up(&metrics.disk_up(path), false);
                    disks.push(None);
                }
                disk => disks.push(Some(disk?)),
            }
        }
        if last_open.is_some() || !config.disks.is_empty() {
            let paths = volumes
                .iter()
                .zip(&disks)
                .filter(|(_, disk)| disk.is_some())
                .map(|(volume, _)| absolute(&volume.path));
            files::save(&list, &paths.collect::<Vec<_>>())?;
        }
        Ok(Self { disks, placement })
    }

    pub fn of(&self, key: &Key) -> Option<&Disk<V>> {
        self.disks.get(choose(self.placement.as_ref(), key))?.as_ref()
    }

    pub fn all(&self) -> impl Iterator<Item = &Disk<V>> {
        self.disks.iter().flatten()
    }
}

/// By path and in proportion to size, so that adding a disk moves only what it takes over.
fn placement(volumes: &[Volume]) -> anyhow::Result<Placement> {
    let largest = volumes.iter().map(|volume| volume.size).max().unwrap_or(1);
    let names: Vec<_> = volumes
        .iter()
        .map(|volume| {
            data_encoding::HEXLOWER.encode(absolute(&volume.path).as_os_str().as_encoded_bytes())
        })
        .collect();
    let weights = volumes.iter().map(|volume| (volume.size * MAX_WEIGHT).div_ceil(largest) as u32);
    Ok(Placement::new(Algorithm::Rendezvous, names.iter().map(String::as_str).zip(weights))?)
}

fn choose(placement: Option<&Placement>, key: &Key) -> usize {
    placement
        .and_then(|placement| placement.order(KeyId::from_bytes(key.object)).next())
        .unwrap_or(0)
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}
