//! One extent's part of a rebuild or a scrub. Both read whole stripes and write what is missing.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::Durability;
use remora_loop::{self as reactor, Instant};

use super::journal::Journal;
use super::repair::{Repairer, SweepCounts};
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::layout::Geometry;
use crate::rows::RepairTargets;
use crate::table::{Checksums, Mapping};
use crate::units::{Extent, Stripe};

/// How many pages a sweep reads at once while it has the reactor to itself.
const PAGES_AT_ONCE: usize = 512;
/// While hosts are busy it takes one stripe at a time, and then rests this many times as long.
const REST_FACTOR: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(100);
/// Hosts count as busy for this long after a request.
const QUIET_TIME: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SweepKind {
    Rebuild,
    Scrub,
}

pub(crate) struct Scrubber {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    repairer: Rc<Repairer>,
    last_request: Cell<Option<Instant>>,
}

impl Scrubber {
    pub(super) fn new(stripes: Rc<Stripes>, journal: Rc<Journal>, repairer: Rc<Repairer>) -> Self {
        let last_request = Cell::new(None);
        Self { geometry: stripes.geometry(), stripes, journal, repairer, last_request }
    }

    /// A host has asked for something, so sweeps make way for a while.
    pub(crate) fn yield_to_host(&self) {
        self.last_request.set(Some(reactor::now()));
    }

    pub(crate) async fn sweep(&self, extent: Extent, kind: SweepKind) -> BlockResult<SweepCounts> {
        let repaired_before = self.stripes.members().counters.repairs.get().metadata_pages;
        let checksums = self.stripes.checksums_of(extent).await?;
        match kind {
            SweepKind::Rebuild => self.stripes.checksum_cache().mark_dirty(&checksums),
            SweepKind::Scrub => {
                self.stripes.checksum_cache().scrub(self.stripes.members(), &checksums).await?
            }
        }
        let repaired_pages =
            self.stripes.members().counters.repairs.get().metadata_pages - repaired_before;
        let mut swept = SweepCounts { repaired_pages, ..SweepCounts::default() };
        self.journal.made_progress();

        let mut stripes = self
            .geometry
            .stripes_of(extent)
            .filter(|&stripe| {
                self.stripes.tables().mapping(stripe) != Mapping::Unmapped
                    || self.stripes.has_losses(stripe)
            })
            .peekable();
        while stripes.peek().is_some() {
            let began = reactor::now();
            let hosts_are_busy = self.last_request.get().is_some_and(|it| began - it < QUIET_TIME);
            let at_once =
                if hosts_are_busy { 1 } else { PAGES_AT_ONCE / self.geometry.stripe_pages() };
            let batch = stripes
                .by_ref()
                .take(at_once)
                .map(|stripe| self.sweep_stripe(&checksums, stripe, kind));
            for result in join_all(batch).await {
                swept += result?;
            }
            // The clock moves between turns, and so are hosts heard.
            reactor::yield_now().await;
            if hosts_are_busy {
                reactor::sleep(LONGEST_REST.min(began.elapsed() * REST_FACTOR)).await;
            }
        }
        Ok(swept)
    }

    /// Scrubs a single stripe.
    pub(crate) async fn scrub_stripe(&self, stripe: Stripe) -> BlockResult<SweepCounts> {
        let checksums = self.stripes.checksums_of(self.geometry.extent_of(stripe)).await?;
        self.sweep_stripe(&checksums, stripe, SweepKind::Scrub).await
    }

    async fn sweep_stripe(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        kind: SweepKind,
    ) -> BlockResult<SweepCounts> {
        let targets = if kind == SweepKind::Rebuild {
            RepairTargets::AlsoRebuilding
        } else {
            RepairTargets::Members
        };
        // What it finds becomes durable together with how far it has come.
        let swept =
            self.repairer.check_stripe(checksums, stripe, targets, Durability::Volatile).await?;
        self.stripes.members().counters.lost(swept.lost_pages);
        Ok(swept)
    }
}
