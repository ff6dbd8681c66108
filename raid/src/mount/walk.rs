//! Going through the extents in order, each on the reactor that owns it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use remora_loop::{self as reactor, ReactorId};

use super::control::ControlPlane;
use super::volumes::VolumeTable;
use crate::engine::{SweepCounts, SweepKind};
use crate::error::BlockResult;
use crate::format::Version;
use crate::table::Tables;
use crate::units::Extent;

/// The most extents that one step looks at, so that it does not hog the reactor.
const EXTENTS_PER_LOOK: usize = 256;

pub(super) struct ExtentWalk {
    pub control: ControlPlane,
    pub tables: Arc<Tables>,
    pub volumes: Rc<VolumeTable>,
}

impl ExtentWalk {
    /// Sweeps about one extent on each reactor, and moves `next` past them. It passes over those
    /// that have not changed `since` a checkpoint.
    pub(super) async fn step(
        &self,
        next: &mut Extent,
        kind: SweepKind,
        since: Version,
    ) -> BlockResult<SweepCounts> {
        let _lock = self.volumes.lock_extents().await;
        let (mut by_owner, mut swept) =
            (BTreeMap::<ReactorId, Extent>::new(), SweepCounts::default());
        let end = Extent(self.control.labels.current().layout.extents());
        for _ in 0..EXTENTS_PER_LOOK {
            self.skip_unused(next, self.tables.next_in_use(*next).unwrap_or(end).min(end));
            if *next >= end {
                break;
            } else if !self.tables.is_in_use(*next) {
                self.skip_unused(next, Extent(next.0 + 1));
                continue;
            } else if since == Version::NEVER || self.tables.checksum_version(*next).is_after(since)
            {
                let owner = self.volumes.owner_of(*next);
                if by_owner.contains_key(&owner) {
                    break;
                }
                by_owner.insert(owner, *next);
            } else {
                swept.skipped_stripes += self.tables.mapped_in(*next);
            }
            next.0 += 1;
        }
        let start = |(owner, extent)| {
            self.control
                .engines
                .on(owner, async move |engine| engine.scrubber().sweep(extent, kind).await)
        };
        for result in join_all(by_owner.into_iter().map(start)).await {
            swept += result?;
        }
        reactor::yield_now().await;
        Ok(swept)
    }

    /// Nothing is lost in extents that hold nothing, but ranges may have been merged across them.
    fn skip_unused(&self, next: &mut Extent, end: Extent) {
        let extent_pages = self.tables.geometry.extent_pages() as u64;
        self.control.labels.lost_mut().remove(next.0 * extent_pages..end.0 * extent_pages);
        *next = end;
    }
}
