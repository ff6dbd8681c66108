//! How far the sweeps have come, ahead of what the label says.

use std::cell::Cell;

use remora_loop::Instant;

use crate::engine::SweepKind;
use crate::label::{Label, Sweep};
use crate::status::Progress;

/// A sweep as it stands in memory, ahead of the label.
#[derive(Clone, Copy)]
pub(super) struct Running {
    pub sweep: Sweep,
    /// When it was taken up in this mount, and how many stripes were done by then.
    pub since: (Instant, u64),
}

#[derive(Clone, Default)]
pub(super) struct SweepProgress {
    rebuild: Cell<Option<Running>>,
    reshape: Cell<Option<Running>>,
    scrub: Cell<Option<Running>>,
}

pub(super) fn in_label(label: &Label, kind: SweepKind) -> Option<Sweep> {
    match kind {
        SweepKind::Rebuild => label.rebuild,
        SweepKind::Reshape => label.reshape.as_ref().map(|reshape| reshape.sweep),
        SweepKind::Scrub => label.scrub,
    }
}

impl SweepProgress {
    fn of(&self, kind: SweepKind) -> &Cell<Option<Running>> {
        match kind {
            SweepKind::Rebuild => &self.rebuild,
            SweepKind::Reshape => &self.reshape,
            SweepKind::Scrub => &self.scrub,
        }
    }

    /// What memory has of the sweep that `label` names, if it is the same attempt.
    pub(super) fn running(&self, label: &Label, kind: SweepKind) -> Option<Running> {
        let began = in_label(label, kind)?.began;
        self.of(kind).get().filter(|running| running.sweep.began == began)
    }

    pub(super) fn set(&self, kind: SweepKind, running: Running) {
        self.of(kind).set(Some(running));
    }

    pub(super) fn record(&self, label: &mut Label) {
        let latest =
            |kind| self.running(label, kind).map(|running| running.sweep).or(in_label(label, kind));
        let [rebuild, reshape, scrub] = SweepKind::ALL.map(latest);
        (label.rebuild, label.scrub) = (rebuild, scrub);
        if let Some((recorded, sweep)) = label.reshape.as_mut().zip(reshape) {
            recorded.sweep = sweep;
        }
    }

    pub(super) fn progress(
        &self,
        label: &Label,
        kind: SweepKind,
        mapped_stripes: u64,
    ) -> Option<Progress> {
        let running = self.running(label, kind);
        let sweep = running.map(|running| running.sweep).or(in_label(label, kind))?;
        let (total, stripe_bytes) =
            (mapped_stripes.max(sweep.stripes), label.layout.geometry.stripe_bytes());
        let seconds_left = running.and_then(|Running { since: (when, stripes), .. }| {
            let millis = (when.elapsed().as_millis() * u128::from(total - sweep.stripes))
                .checked_div((sweep.stripes - stripes).into())?;
            u64::try_from(millis.div_ceil(1000)).ok()
        });
        let Sweep { repaired_pages, lost_pages: unrepairable_pages, .. } = sweep;
        Some(Progress {
            done_bytes: sweep.stripes * stripe_bytes,
            total_bytes: total * stripe_bytes,
            seconds_left,
            repaired_pages,
            unrepairable_pages,
        })
    }
}
