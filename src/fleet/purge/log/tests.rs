use super::*;
use crate::fleet::purge::{Mode, Target};

const RUN: u64 = 7;
const NO_TAGS: [&str; 0] = [];

fn purge(key: &str, mode: Mode) -> Purge {
    Purge { service: "s".into(), target: Target::Key(key.into()), mode, from_sibling: false }
}

/// A running node with room for `purges` purges of short keys.
fn node(purges: usize) -> Log {
    let mut log = Log::new(Head::default(), Vec::new(), purges * purge("/00", Mode::Hard).weight());
    log.commit(log.plan_run(RUN));
    log
}

fn take(log: &mut Log, excerpts: Vec<Excerpt>) {
    if let Some(change) = log.plan(excerpts) {
        log.commit(change);
    }
}

fn append(log: &mut Log, router: &str, epoch: u64, purges: Vec<Purge>) {
    let after = log.head.seen.get(router).unwrap_or(Position { epoch, sequence: 0 });
    let purges = purges.into_iter().map(|purge| (Mark(fastrand::u32(..)), purge)).collect();
    take(log, vec![Excerpt { router: router.into(), after, purges }]);
}

fn follow(follower: &mut Log, leader: &Log) {
    take(follower, leader.page(&follower.head.seen, usize::MAX).excerpts);
}

fn stamp(log: &Log) -> Stamp {
    Stamp::new(RUN, log.head.count, 1, true)
}

fn verdict(log: &Log, key: &str, stamp: Stamp) -> Verdict {
    log.verdict("s", key, NO_TAGS, stamp)
}

#[test]
fn a_purge_touches_only_copies_whose_fill_began_before_it() {
    let mut log = node(10);
    let before = stamp(&log);
    append(&mut log, "r", 1, vec![purge("/a", Mode::Hard), purge("/b", Mode::Soft)]);
    assert_eq!(verdict(&log, "/a", before), Verdict::Purged);
    assert_eq!(verdict(&log, "/b", before), Verdict::Soft);
    assert_eq!(verdict(&log, "/c", before), Verdict::Intact);
    assert_eq!(verdict(&log, "/a", stamp(&log)), Verdict::Intact);
}

#[test]
fn a_soft_purge_does_not_undo_a_hard_one() {
    let mut log = node(10);
    let before = stamp(&log);
    append(&mut log, "r", 1, vec![purge("/a", Mode::Hard), purge("/a", Mode::Soft)]);
    assert_eq!(verdict(&log, "/a", before), Verdict::Purged);
}

#[test]
fn a_purge_that_arrives_by_two_routers_is_applied_once() {
    let (mut router, mut edge) = (node(10), node(10));
    append(&mut router, "r", 1, vec![purge("/a", Mode::Hard)]);
    let page = router.page(&edge.head.seen, usize::MAX);
    take(&mut edge, page.excerpts.clone());
    assert!(edge.plan(page.excerpts).is_none());
}

#[test]
fn a_follower_behind_the_trimmed_start_gives_up_all_it_stored() {
    let (mut router, mut edge) = (node(2), node(10));
    let before = stamp(&edge);
    append(&mut router, "r", 1, ["/01", "/02", "/03"].map(|k| purge(k, Mode::Hard)).into());
    follow(&mut edge, &router);
    assert_eq!(router.entries.len(), 2);
    assert_eq!(verdict(&edge, "/other", before), Verdict::Purged);
    assert_eq!(verdict(&edge, "/other", stamp(&edge)), Verdict::Intact);
}

#[test]
fn a_router_that_lost_its_log_makes_edges_revalidate() {
    let (mut old, mut new, mut edge) = (node(10), node(10), node(10));
    append(&mut old, "r", 1, vec![purge("/a", Mode::Hard)]);
    append(&mut new, "r", 2, vec![]);
    let before = stamp(&edge);
    follow(&mut edge, &old);
    follow(&mut edge, &new);
    assert_eq!(verdict(&edge, "/a", before), Verdict::Purged);
    assert_eq!(verdict(&edge, "/b", before), Verdict::Doubted);
    assert!(edge.plan(old.page(&Seen::default(), usize::MAX).excerpts).is_none());
}

#[test]
fn a_restored_router_notices_a_follower_of_its_lost_purges_however_far_it_has_come() {
    let (mut lost, mut restored, mut edge) = (node(10), node(10), node(10));
    append(&mut lost, "r", 1, vec![purge("/a", Mode::Hard)]);
    append(&mut restored, "r", 1, vec![]);
    follow(&mut edge, &lost);
    let (at, mark) = (edge.head.seen.get("r").unwrap(), edge.head.marks.get("r").copied());
    for _ in 0..3 {
        assert!(restored.lacks("r", at, mark) && !lost.lacks("r", at, mark));
        append(&mut restored, "r", 1, vec![purge("/a", Mode::Hard)]);
        append(&mut lost, "r", 1, vec![purge("/a", Mode::Hard)]);
    }
}

#[test]
fn a_new_router_costs_no_copy() {
    let (mut router, mut edge) = (node(10), node(10));
    let before = stamp(&edge);
    append(&mut router, "r", 5, vec![]);
    follow(&mut edge, &router);
    assert_eq!(verdict(&edge, "/a", before), Verdict::Intact);
}

#[test]
fn a_stamp_from_a_lost_file_is_worthless() {
    assert_eq!(verdict(&node(10), "/a", Stamp::new(RUN + 1, 0, 1, true)), Verdict::Purged);
}

#[test]
fn a_stamp_ahead_of_the_file_hides_no_later_purge() {
    let mut log = node(10);
    let ahead = Stamp::new(RUN, 5, 1, true);
    log.commit(log.plan_run(RUN + 1));
    assert_eq!(verdict(&log, "/a", ahead), Verdict::Intact);
    append(&mut log, "r", 1, vec![purge("/a", Mode::Hard)]);
    assert_eq!(verdict(&log, "/a", ahead), Verdict::Purged);
}

/// Two routers and two edges with small logs exchange short pages, late and in any order.
#[test]
fn a_node_that_covers_a_purge_holds_no_older_copy_intact() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut nodes = [node(4), node(9), node(6), node(200)];
        let (mut in_flight, mut purges, mut copies) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..150 {
            let (router, any) = (rng.usize(..2), rng.usize(..4));
            let key = format!("/{:02}", rng.u8(..8));
            match rng.u8(..6) {
                0 => {
                    let name = ["r0", "r1"][router];
                    append(&mut nodes[router], name, 1, vec![purge(&key, Mode::Hard)]);
                    purges.push((name, nodes[router].head.seen.get(name).unwrap(), key));
                }
                1 => copies.push((any, key, stamp(&nodes[any]), nodes[any].head.seen.clone())),
                2 | 3 => in_flight.push((any, nodes[router].page(&nodes[any].head.seen, 300))),
                _ if in_flight.is_empty() => {}
                _ => {
                    let (to, page) = in_flight.swap_remove(rng.usize(..in_flight.len()));
                    take(&mut nodes[to], page.excerpts);
                }
            }
        }
        for (holder, key, stamp, seen_then) in copies {
            let log = &nodes[holder];
            let purged = purges.iter().any(|(router, at, purged)| {
                *purged == key && log.head.seen.has(router, *at) && !seen_then.has(router, *at)
            });
            let spared = !purged && stamp.count >= log.head.purged_below;
            let expected = if spared { Verdict::Intact } else { Verdict::Purged };
            assert_eq!(verdict(log, &key, stamp), expected, "seed {seed}");
            assert!(log.weight <= log.max_weight);
        }
    }
}
