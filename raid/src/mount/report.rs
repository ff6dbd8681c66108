//! Putting together an array's status.

use std::rc::Rc;

use super::control::ControlPlane;
use super::progress::SweepProgress;
use crate::engine::{Engine, SweepKind};
use crate::status::ArrayStatus;
use crate::table::Tables;

pub(super) async fn status(
    control: &ControlPlane,
    tables: &Tables,
    progress: &SweepProgress,
) -> ArrayStatus {
    let ControlPlane { context, labels, engines, members, .. } = control;
    let count = async |engine: Rc<Engine>| {
        let lane = engine.journal().lane();
        let fill = lane.used_pages() as f64 / lane.capacity_pages() as f64;
        Ok((engine.members().counts(), fill))
    };
    let (mut counts, fills): (Vec<_>, Vec<f64>) =
        engines.on_all(count).await.unwrap_or_default().into_iter().unzip();
    counts.push(members.counts());

    let (label, mapped) = (labels.current(), tables.mapped_stripes());
    let mut status = context.describe(&label);
    status.lost = label.volumes.name_losses(&tables.geometry, &labels.lost());
    status.mapped_bytes = mapped * tables.geometry.stripe_bytes();
    status.map_memory_bytes = tables.memory().bytes();
    status.is_out_of_map_memory = tables.memory().has_refused();
    status.journal_fill = fills.into_iter().fold(0.0, f64::max);
    status.rebuild = progress.progress(&label, SweepKind::Rebuild, mapped);
    status.scrub = progress.progress(&label, SweepKind::Scrub, mapped);
    if let Some(reshape) = &mut status.reshape {
        reshape.progress =
            progress.progress(&label, SweepKind::Reshape, mapped).unwrap_or_default();
    }
    counts.iter().for_each(|counts| counts.add_to(&mut status));
    for drive in &mut status.drives {
        if let Some(open) = labels.drives().get(&drive.id) {
            drive.add_facts(&*open.drive, open.pages());
        }
    }
    status
}
