//! One extent's part of a sweep. Each kind reads whole stripes, and writes what is missing.

use std::rc::Rc;

use futures_util::future::join_all;
use remora_drives::Durability;
use remora_loop as reactor;

use super::full_stripe::{Contents, FullStripeWriter};
use super::journal::Journal;
use super::pace::HostLoad;
use super::repair::{Fill, Repairer, SweepCounts};
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::layout::Geometry;
use crate::table::{Checksums, Mapping};
use crate::units::{Extent, Position, Stripe};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SweepKind {
    Rebuild,
    /// The drains or the moves that the layout has.
    Reshape,
    Scrub,
}

impl SweepKind {
    /// In the order in which they get their turns.
    pub(crate) const ALL: [Self; 3] = [Self::Rebuild, Self::Reshape, Self::Scrub];
}

/// What a sweep does with a stripe.
#[derive(Clone, Copy)]
enum Job {
    Check(Fill),
    Relocate,
}

pub(crate) struct Scrubber {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    repairer: Rc<Repairer>,
    full_stripes: Rc<FullStripeWriter>,
    host_load: HostLoad,
}

impl Scrubber {
    pub(super) fn new(
        stripes: Rc<Stripes>,
        journal: Rc<Journal>,
        repairer: Rc<Repairer>,
        full_stripes: Rc<FullStripeWriter>,
    ) -> Self {
        let (geometry, host_load) = (stripes.geometry(), HostLoad::default());
        Self { geometry, stripes, journal, repairer, full_stripes, host_load }
    }

    /// What sweeps make way for.
    pub(crate) fn host_load(&self) -> &HostLoad {
        &self.host_load
    }

    pub(crate) async fn sweep(&self, extent: Extent, kind: SweepKind) -> BlockResult<SweepCounts> {
        let checksums = self.stripes.checksums_of(extent).await?;
        let mut swept = self.sweep_checksums(&checksums, kind).await?;

        // A stripe that moves after this look is written to all the places that it needs.
        let mut jobs = Vec::new();
        for stripe in self.geometry.stripes_of(extent) {
            match self.job(stripe, kind) {
                Some(job) => jobs.push((stripe, job)),
                None => swept.skipped_stripes += u64::from(self.is_mapped(stripe)),
            }
        }
        let mut jobs = jobs.into_iter();
        while jobs.len() > 0 {
            let (began, pace) = (reactor::now(), self.host_load.pace());
            let at_once = (pace.pages_at_once() / self.geometry.stripe_pages()).max(1);
            let batch = jobs.by_ref().take(at_once);
            for result in
                join_all(batch.map(|(stripe, job)| self.work(&checksums, stripe, job))).await
            {
                swept += result?;
            }
            // The clock moves between turns, and so are hosts heard.
            reactor::yield_now().await;
            let rest = pace.rest_after(began.elapsed());
            if !rest.is_zero() {
                reactor::sleep(rest).await;
            }
        }
        Ok(swept)
    }

    /// Scrubs a single stripe.
    pub(crate) async fn scrub_stripe(&self, stripe: Stripe) -> BlockResult<SweepCounts> {
        let checksums = self.stripes.checksums_of(self.geometry.extent_of(stripe)).await?;
        self.work(&checksums, stripe, Job::Check(Fill::Nothing)).await
    }

    /// Has the next checkpoint write the page of checksums, if some place may lack it.
    async fn sweep_checksums(
        &self,
        checksums: &Checksums,
        kind: SweepKind,
    ) -> BlockResult<SweepCounts> {
        let (members, cache) = (self.stripes.members(), self.stripes.checksum_cache());
        let repaired_before = members.counters.repairs.get().metadata_pages;

        match kind {
            SweepKind::Scrub => cache.scrub(members, checksums).await?,
            SweepKind::Reshape if !members.layout().is_moving_a_table() => {}
            SweepKind::Rebuild | SweepKind::Reshape => cache.mark_dirty(checksums),
        }
        self.journal.made_progress();
        let repaired_pages = members.counters.repairs.get().metadata_pages - repaired_before;
        Ok(SweepCounts { repaired_pages, ..SweepCounts::default() })
    }

    fn is_mapped(&self, stripe: Stripe) -> bool {
        self.stripes.tables().mapping(stripe) != Mapping::Unmapped
    }

    fn job(&self, stripe: Stripe, kind: SweepKind) -> Option<Job> {
        let (members, slot) =
            (self.stripes.members(), self.stripes.tables().mapping(stripe).slot());
        let layout = members.layout();
        let Some((group, _)) = slot.and_then(|slot| layout.group_of(slot)) else {
            let is_in_doubt = self.is_mapped(stripe) || self.stripes.has_losses(stripe);
            return is_in_doubt.then_some(Job::Check(Fill::Nothing));
        };
        match kind {
            SweepKind::Scrub => Some(Job::Check(Fill::Nothing)),
            SweepKind::Rebuild => (group.pieces.iter())
                .any(|piece| members.is_rebuilding(piece.role))
                .then_some(Job::Check(Fill::Rebuilding)),
            SweepKind::Reshape if group.draining => Some(Job::Relocate),
            SweepKind::Reshape => {
                (!group.moves.is_empty()).then_some(Job::Check(Fill::Destinations))
            }
        }
    }

    async fn work(
        &self,
        checksums: &Checksums,
        stripe: Stripe,
        job: Job,
    ) -> BlockResult<SweepCounts> {
        let Job::Check(fill) = job else { return self.relocate(checksums, stripe).await };
        // What it finds becomes durable together with how far it has come.
        let swept =
            self.repairer.check_stripe(checksums, stripe, fill, Durability::Volatile).await?;
        self.stripes.members().counters.lost(swept.lost_pages);
        Ok(swept)
    }

    /// Writes what a stripe has stored to another slot. What is dirty over it stays so.
    async fn relocate(&self, checksums: &Checksums, stripe: Stripe) -> BlockResult<SweepCounts> {
        let _credit = self.journal.admit(0, 1).await?;
        let _lock = self.stripes.lock(stripe).await;
        let mut swept = SweepCounts { stripes: 1, ..SweepCounts::default() };
        if let Some(Job::Relocate) = self.job(stripe, SweepKind::Reshape) {
            let all = 0..self.geometry.stripe_pages();
            let pages = self.repairer.read_stored(checksums, stripe, all).await?;
            let stored = |nth: usize| pages[nth].clone();
            swept.lost_pages =
                self.stripes.report_stripe(stripe, stored, Durability::Durable).await?;
            self.full_stripes.write(&[Contents { stripe, pages, covers: Position(0) }]).await?;
        }
        Ok(swept)
    }
}
