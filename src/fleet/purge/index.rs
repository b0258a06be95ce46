//! Finds the latest purges that name an object.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use super::{Mode, Purge, Target};
use crate::text;

/// The purges that a node holds, by what they name.
#[derive(Default)]
pub struct Index(HashMap<Arc<str>, Service, foldhash::fast::RandomState>);

/// The counts of the latest hard and soft purge; 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latest {
    pub hard: u64,
    pub soft: u64,
}

#[derive(Default)]
struct Service {
    whole: Latest,
    keys: HashMap<Arc<str>, Latest, foldhash::fast::RandomState>,
    tags: HashMap<Arc<str>, Latest, foldhash::fast::RandomState>,
    prefixes: BTreeMap<Arc<[u8]>, Latest>,
}

impl Index {
    /// Counts must rise from call to call.
    pub fn insert(&mut self, purge: &Purge, count: u64) {
        let service = self.0.entry(purge.service.clone()).or_default();
        let latest = match &purge.target {
            Target::Service => &mut service.whole,
            Target::Key(key) => service.keys.entry(spelling(key).into()).or_default(),
            Target::Tag(tag) => service.tags.entry(tag.clone()).or_default(),
            Target::Prefix(prefix) => {
                service.prefixes.entry(spelling(prefix).as_bytes().into()).or_default()
            }
        };
        match purge.mode {
            Mode::Hard => latest.hard = count,
            Mode::Soft => latest.soft = count,
        }
    }

    /// Frees the oldest purge, unless a later one names the same thing.
    pub fn forget(&mut self, purge: &Purge, count: u64) {
        let Some(service) = self.0.get_mut(&purge.service) else { return };
        let is_last = |latest: Option<&Latest>| latest.is_some_and(|l| l.hard.max(l.soft) == count);
        match &purge.target {
            Target::Key(key) => {
                let key = spelling(key);
                if is_last(service.keys.get(&*key)) {
                    service.keys.remove(&*key);
                }
            }
            Target::Prefix(prefix) => {
                let prefix = spelling(prefix);
                if is_last(service.prefixes.get(prefix.as_bytes())) {
                    service.prefixes.remove(prefix.as_bytes());
                }
            }
            Target::Tag(tag) if is_last(service.tags.get(tag)) => drop(service.tags.remove(tag)),
            Target::Tag(_) | Target::Service => {}
        }
    }

    pub fn latest(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Latest {
        let Some(service) = self.0.get(service) else { return Latest::default() };
        let key = &*spelling(key);
        let mut latest = service.whole.or(service.by_prefix(key.as_bytes()));
        latest = service.keys.get(key).map_or(latest, |found| latest.or(*found));
        if service.tags.is_empty() {
            return latest;
        }
        let tagged = tags.into_iter().filter_map(|tag| service.tags.get(tag.as_ref()).copied());
        tagged.fold(latest, Latest::or)
    }
}

impl Service {
    /// Every prefix of `key` sorts at or before it, so the nearest entry below either is one, or
    /// shows how much of the key a prefix can still share. The key shrinks at each step.
    fn by_prefix(&self, mut key: &[u8]) -> Latest {
        let mut latest = Latest::default();
        while let Some((below, found)) =
            self.prefixes.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()
        {
            let mut shared = below.iter().zip(key).take_while(|(a, b)| a == b).count();
            if shared == below.len() {
                latest = latest.or(*found);
                let Some(shorter) = shared.checked_sub(1) else { break };
                shared = shorter;
            }
            key = &key[..shared];
        }
        latest
    }
}

impl Latest {
    fn or(self, other: Latest) -> Latest {
        Latest { hard: self.hard.max(other.hard), soft: self.soft.max(other.soft) }
    }
}

/// One spelling for all the ways in which clients send a URL: a browser has `%C3%A9` where curl has
/// `%c3%a9` or a raw `é`. They are separate objects, and whoever purges one means them all.
fn spelling(key: &str) -> Cow<'_, str> {
    if !key.bytes().any(|byte| byte == b'%' || text::needs_escape(byte)) {
        return key.into();
    }
    let mut spelt = text::percent_escaped(key);
    for at in 0..spelt.len() {
        if spelt.as_bytes()[at] == b'%' {
            let end = spelt.len().min(at + 3);
            spelt[at..end].make_ascii_uppercase();
        }
    }
    spelt.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_names_every_spelling_of_a_url_and_no_other_url() {
        for target in [Target::Key("/%C3%A9?%22".into()), Target::Prefix("/é".into())] {
            let mut index = Index::default();
            index.insert(
                &Purge { service: "one".into(), target, mode: Mode::Hard, from_sibling: false },
                1,
            );
            let keys = ["/é?\"", "/%c3%a9?%22", "/%C3%A9?\"", "/è?\"", "/%"];
            assert_eq!(keys.map(|key| index.latest("one", key, [""]).hard), [1, 1, 1, 0, 0]);
        }
    }

    fn text(rng: &mut fastrand::Rng) -> Arc<str> {
        let letters = (0..rng.usize(..5)).map(|_| ['/', 'a', 'é', 'è'][rng.usize(..4)]);
        letters.collect::<String>().into()
    }

    fn purge(rng: &mut fastrand::Rng) -> Purge {
        let target = match rng.u8(..30) {
            0 => Target::Service,
            1..10 => Target::Key(text(rng)),
            10..20 => Target::Tag(text(rng)),
            _ => Target::Prefix(text(rng)),
        };
        let mode = if rng.bool() { Mode::Hard } else { Mode::Soft };
        Purge { service: ["one", "two"][rng.usize(..2)].into(), target, mode, from_sibling: false }
    }

    #[test]
    fn the_index_agrees_with_a_scan_of_every_purge() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let purges: Vec<_> = (1..40).map(|count| (count, purge(&mut rng))).collect();
            let mut index = Index::default();
            purges.iter().for_each(|(count, purge)| index.insert(purge, *count));
            let trimmed = rng.u64(..20);
            for (count, purge) in &purges[..trimmed as usize] {
                index.forget(purge, *count);
            }
            for _ in 0..30 {
                let (key, tags) = (text(&mut rng), [text(&mut rng), text(&mut rng)]);
                let names_it = |purge: &Purge| match &purge.target {
                    Target::Service => true,
                    Target::Key(purged) => *purged == key,
                    Target::Prefix(prefix) => key.starts_with(&**prefix),
                    Target::Tag(tag) => tags.contains(tag),
                };
                let last = |mode| {
                    let applies = |p: &Purge| &*p.service == "one" && p.mode == mode && names_it(p);
                    purges.iter().rfind(|(_, p)| applies(p)).map_or(0, |(count, _)| *count)
                };
                let found = index.latest("one", &key, &tags);
                assert_eq!(found.hard.max(trimmed), last(Mode::Hard).max(trimmed), "{key}");
                assert_eq!(found.soft.max(trimmed), last(Mode::Soft).max(trimmed), "{key}");
            }
        }
    }
}
