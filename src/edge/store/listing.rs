//! Passes over everything in the store, made off the threads that serve requests.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::disk::{Disk, Located};
use super::entry::DigestKey;
use super::memory::cost;
use super::{Key, Store, Value};

/// How many entries a sweep reads between two rests.
const PAGE: usize = 4096;

/// What a [`Store::sweep`] does with a head or a variant.
pub enum Fate<V> {
    Keep,
    /// Its slices go with it.
    Remove,
    /// In the tiers that hold it now.
    Replace(V),
}

impl<V: Value> Store<V> {
    /// The digest key of every value in either tier, once each. It reads the index files.
    pub async fn digest_keys(&self) -> Vec<DigestKey> {
        let store = self.clone();
        let list = move || {
            let mut keys = Vec::new();
            store.0.memory.for_each_head(|_, resident| keys.extend(resident.digest_key()));
            for disk in store.0.disks.all() {
                disk.for_each_queued(|value| keys.extend(value.digest_key()));
                let mut number = 0;
                while let Ok(Some((heads, next))) = disk.heads_from(number) {
                    keys.extend(heads.iter().filter_map(|head| head.entry.digest_key()));
                    number = next;
                }
            }
            keys.sort_unstable_by_key(|key| u128::from_ne_bytes(*key));
            keys.dedup();
            keys
        };
        spawn_blocking(list).await.unwrap_or_default()
    }

    /// Shows `judge` every head and variant stored so far, some of them more than once.
    ///
    /// A value that is stored anew while it is being judged is left alone.
    pub async fn sweep(
        &self,
        judge: impl Fn(&V) -> Fate<V> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let judge = Arc::new(judge);
        let sweep_memory = || {
            let (store, judge) = (self.clone(), judge.clone());
            spawn_blocking(move || store.sweep_memory(&*judge))
        };
        // Entries pass between the tiers in both directions, so memory is swept before and after.
        sweep_memory().await?;
        // What is still queued is in no segment.
        self.flush().await?;
        let (store, judge_disks) = (self.clone(), judge.clone());
        spawn_blocking(move || {
            store.0.disks.all().try_for_each(|disk| store.sweep_disk(disk, &*judge_disks))
        })
        .await??;
        sweep_memory().await?;
        self.flush().await
    }

    fn sweep_disk(&self, disk: &Disk<V>, judge: &impl Fn(&V) -> Fate<V>) -> io::Result<()> {
        let mut number = 0;
        while let Some((heads, next)) = disk.heads_from(number)? {
            for page in heads.chunks(PAGE) {
                let started = Instant::now();
                page.iter().try_for_each(|&head| self.sweep_one(disk, head, judge))?;
                // Clients keep at least half of the disk's time.
                std::thread::sleep(started.elapsed());
            }
            number = next;
        }
        Ok(())
    }

    fn sweep_one(
        &self,
        disk: &Disk<V>,
        head: Located,
        judge: &impl Fn(&V) -> Fate<V>,
    ) -> io::Result<()> {
        // Compaction may move the entry at any point, and then it is read again.
        while let Some(head) = disk.refresh(head) {
            let Some(value) = disk.read_blocking(head)? else { continue };
            let unchanged = || disk.refresh(head) == Some(head);
            if self.seal(head.entry.key, &value, judge(&value), unchanged) {
                break;
            }
        }
        Ok(())
    }

    fn sweep_memory(&self, judge: &impl Fn(&V) -> Fate<V>) {
        let memory = &self.0.memory;
        // Weak, so that what is evicted meanwhile is freed.
        let mut heads = Vec::new();
        memory.for_each_head(|key, resident| heads.push((*key, Arc::downgrade(resident))));
        for (key, resident) in heads.into_iter().filter_map(|(key, it)| Some((key, it.upgrade()?)))
        {
            let Some(value) = resident.value() else { continue };
            self.seal(key, &value, judge(&value), || memory.houses(&key, &resident));
        }
    }

    /// Carries out `fate`, unless the entry has changed. This blocks while the disk is behind.
    fn seal(&self, key: Key, old: &V, fate: Fate<V>, unchanged: impl FnOnce() -> bool) -> bool {
        match fate {
            Fate::Keep => true,
            Fate::Remove => {
                let removed = self.remove_if(&key, unchanged);
                if let Some(slices) = old.slices().filter(|_| removed) {
                    self.remove_slices(key.object, slices);
                }
                removed
            }
            Fate::Replace(new) => self.replace_if(key, Arc::new(new), unchanged),
        }
    }

    fn replace_if(&self, key: Key, value: Arc<V>, unchanged: impl FnOnce() -> bool) -> bool {
        let disk = self.0.disks.of(&key);
        let ticket = disk
            .filter(|disk| disk.contains(&key))
            .and_then(|disk| Handle::current().block_on(disk.reserve(cost(&*value))));
        let _lock = self.lock(&key);
        if !unchanged() {
            return false;
        }
        if self.0.memory.contains(&key) {
            self.0.memory.insert(key, &value, self.1);
        }
        match (disk, ticket) {
            (Some(disk), Some(ticket)) => disk.write(key, value, ticket, self.1),
            (Some(disk), None) => disk.remove(&key),
            (None, _) => {}
        }
        true
    }
}
