//! Each policy by itself, on 256 pages with stripes of two tracks. Nothing is evicted.

use std::ops::Range;

use super::build;
use super::interface::{CachePolicy, Parts};
use crate::config::{PolicyKind, Settings};
use crate::contents::Contents;
use crate::contents::outbox::Action;
use crate::contents::read::{Lookup, Read};
use crate::contents::volumes::Volumes;
use crate::directory::track::{Key, ListId, TRACK_PAGES, VolumeIndex};
use crate::streams::Streams;
use crate::utility::Utility;

const CAPACITY_PAGES: u64 = 256;

struct Trial {
    policy: Box<dyn CachePolicy>,
    parts: Parts,
}

impl Trial {
    fn new(kind: PolicyKind) -> Self {
        let mut policy = build(Settings::new(1 << 20, kind));
        policy.attach(VolumeIndex(0));
        let parts = Parts {
            contents: Contents::new(CAPACITY_PAGES, Volumes::example(1)),
            streams: Streams::default(),
            utility: Utility::example(CAPACITY_PAGES, policy.adaptation()),
        };
        Self { policy, parts }
    }

    /// The pages that are staged for a read.
    fn stage(&mut self, pages: Range<u64>) -> Range<u64> {
        let read = Read::example(pages);
        let lookup = Lookup::of(&read, self.parts.contents.directory());
        self.policy.read(&mut self.parts, &read, lookup)
    }

    /// The pages that a read has fetched ahead.
    fn read_ahead(&mut self, pages: Range<u64>) -> Option<Range<u64>> {
        self.stage(pages);
        let fetches = std::iter::from_fn(|| self.parts.contents.outbox().pop()).map(|action| {
            let Action::Fetch(_, pages) = action else { panic!("there is no other shard") };
            pages
        });
        fetches.reduce(|earlier, later| {
            assert_eq!(earlier.end, later.start);
            earlier.start..later.end
        })
    }

    /// Reads tracks in order, and gives each that started a read-ahead, with its pages.
    fn scan(&mut self, tracks: Range<u64>) -> Vec<(u64, Range<u64>)> {
        let pages = |track| track * TRACK_PAGES..(track + 1) * TRACK_PAGES;
        tracks.filter_map(|track| Some((track, self.read_ahead(pages(track))?))).collect()
    }

    fn list_of(&self, page: u64) -> ListId {
        self.parts.contents.directory().get(Key::of(VolumeIndex(0), page)).unwrap().list()
    }
}

#[test]
fn no_policy_fetches_more_than_was_asked_for_without_a_budget() {
    for &kind in PolicyKind::ALL {
        let mut trial = Trial::new(kind);
        trial.parts.contents.set_budget_pages(0);
        assert_eq!(trial.stage(1003..1004), 1003..1004, "{kind}");
        assert_eq!(trial.scan(0..16), [], "{kind}");
    }
}

#[test]
fn lru_stages_whole_tracks_and_never_reads_ahead() {
    let mut trial = Trial::new(PolicyKind::Lru);
    assert_eq!(trial.stage(1003..1004), 1000..1008);
    assert_eq!(trial.scan(0..16), []);
}

#[test]
fn the_published_read_ahead_ends_with_a_stripe_and_is_triggered_three_tracks_before() {
    for (kind, list) in [
        (PolicyKind::SarcPublished, ListId::Sequential),
        (PolicyKind::LruTop, ListId::Random),
        (PolicyKind::LruBottom, ListId::Sequential),
    ] {
        let mut trial = Trial::new(kind);
        assert_eq!(trial.scan(0..22), [(1, 16..200), (21, 200..360)], "{kind}");
        assert_eq!(trial.list_of(359), list, "{kind}");
    }
}

#[test]
fn a_ramp_reads_ahead_no_more_than_twice_the_run() {
    assert_eq!(Trial::new(PolicyKind::SarcRamp).scan(0..2), [(1, 16..40)]);
}

#[test]
fn sarc_reads_ahead_of_a_scan_within_an_eighth_of_the_cache() {
    let mut trial = Trial::new(PolicyKind::Sarc);
    let fetches = trial.scan(0..24);
    assert!(fetches.windows(2).all(|pair| pair[0].1.end == pair[1].1.start), "{fetches:?}");
    assert!(fetches.last().unwrap().1.end > 24 * TRACK_PAGES, "{fetches:?}");
    for (track, pages) in fetches {
        assert!(pages.end <= (track + 1) * TRACK_PAGES + CAPACITY_PAGES / 8);
    }
}

#[test]
fn sarc_moves_a_track_that_is_read_again_to_random() {
    let mut trial = Trial::new(PolicyKind::Sarc);
    trial.scan(0..16);
    assert_eq!(trial.list_of(80), ListId::Sequential);
    assert_eq!(trial.read_ahead(80..81), None);
    assert_eq!(trial.list_of(80), ListId::Random);
}

#[test]
fn each_gray_box_technique_prefetches_after_its_own_reads() {
    for (kind, expected) in [
        (PolicyKind::PrefetchAlways, [Some(2..4), Some(4..6), Some(6..8), Some(102..104)]),
        (PolicyKind::PrefetchOnMiss, [Some(2..4), None, Some(6..8), Some(102..104)]),
        (PolicyKind::PrefetchOnHit, [None, Some(4..6), Some(6..8), None]),
    ] {
        let mut trial = Trial::new(kind);
        let fetched = [0..2, 2..4, 4..6, 100..102].map(|pages| trial.read_ahead(pages));
        assert_eq!(fetched, expected, "{kind}");
    }
}

#[test]
fn gray_box_prefetches_for_a_lone_read_only_where_runs_go_on() {
    let prefetches_after_runs_of = |reads: u64| {
        let mut trial = Trial::new(PolicyKind::GrayBox);
        for start in (0..40).map(|run| run * 1000) {
            (0..reads).for_each(|read| _ = trial.read_ahead(start + read..start + read + 1));
        }
        trial.read_ahead(50_000..50_001).is_some()
    };
    assert_eq!([1, 4].map(prefetches_after_runs_of), [false, true]);
}
