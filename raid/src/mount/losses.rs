//! Keeping the list of lost pages, and the engines' copies of it.

use std::rc::Rc;
use std::sync::Arc;

use remora_drives::Durability;
use remora_loop::{LocalFuture, PerReactor};

use super::engines::Engines;
use super::handles::call_mount;
use super::labels::LabelStore;
use crate::engine::LossSink;
use crate::error::BlockResult;
use crate::lost_pages::{LossReport, LostPages};
use crate::table::{Mapping, Tables};
use crate::units::Extent;

pub(super) struct LossList {
    labels: Rc<LabelStore>,
    engines: Rc<Engines>,
    tables: Arc<Tables>,
}

impl LossSink for PerReactor<LossList> {
    fn report(&self, report: LossReport, durability: Durability) -> LocalFuture<BlockResult<()>> {
        call_mount(*self, async move |list| list.take_report(report, durability).await)
    }
}

impl LossList {
    pub(super) fn new(labels: Rc<LabelStore>, engines: Rc<Engines>, tables: Arc<Tables>) -> Self {
        Self { labels, engines, tables }
    }

    async fn take_report(&self, report: LossReport, durability: Durability) -> BlockResult<()> {
        let has_merged = self.labels.lost_mut().apply(&report);
        if has_merged {
            let lost = self.labels.lost().clone();
            self.update_copies(move |copy| _ = copy.add(lost.ranges())).await?;
        }
        let is_in_label = || {
            let listed = self.labels.current().lost_pages();
            report.lost.iter().all(|pages| listed.covers(pages))
        };
        if durability == Durability::Durable && !is_in_label() {
            let lock = self.labels.lock().await;
            if !is_in_label() {
                self.labels.commit_locked(&lock, self.labels.snapshot()).await?;
            }
        }
        Ok(())
    }

    async fn update_copies(
        &self,
        update: impl Fn(&mut LostPages) + Clone + Send + 'static,
    ) -> BlockResult<()> {
        self.engines.tell_all(move |engine| engine.stripes().losses().update(update)).await
    }

    /// Lists what the tables alone show to be lost. What they have lost of free extents is no loss,
    /// and must not become the next volume's.
    pub(super) async fn list_lost_tables(&self) {
        let (tables, label) = (&self.tables, self.labels.snapshot());
        let free = label.volumes.free_runs(&label.layout);
        let lost = tables.lost_pages().await;
        if lost.ranges().next().is_none() {
            return;
        }
        self.labels.lost_mut().add(lost.ranges());
        let unmap_if_free = |stripe, mapping| {
            let Extent(extent) = tables.geometry.extent_of(stripe);
            let run = free.get(free.partition_point(|run| run.end() <= extent));
            if mapping == Mapping::Lost && run.is_some_and(|run| run.first <= extent) {
                tables.remap(stripe, Mapping::Unmapped);
            }
        };
        tables.for_each_mapped(unmap_if_free).await;
    }

    /// Takes the extents that no volume has off the list.
    pub(super) async fn forget_free_extents(&self) -> BlockResult<()> {
        let (extent_pages, free) = {
            let label = self.labels.current();
            (label.layout.geometry.extent_pages() as u64, label.volumes.free_runs(&label.layout))
        };
        let forget = move |lost: &mut LostPages| {
            for run in &free {
                lost.remove(run.first * extent_pages..run.end() * extent_pages);
            }
        };
        forget(&mut self.labels.lost_mut());
        self.update_copies(forget).await
    }
}
