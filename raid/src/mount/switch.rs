//! The moments at which what a sweep has filled comes into use.

use std::rc::Rc;
use std::sync::Arc;

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::trim::Trimmer;
use crate::engine::CheckpointScope;
use crate::error::BlockResult;
use crate::format::Version;
use crate::label::{Label, Sweep};
use crate::layout::Layout;
use crate::table::{Mapping, Tables};

pub(super) struct Switches {
    pub control: ControlPlane,
    pub tables: Arc<Tables>,
    pub checkpointer: Rc<Checkpointer>,
    pub trimmer: Rc<Trimmer>,
}

impl Switches {
    /// Waits out all work that began before the engines heard of the last commit, and saves all
    /// that it changed.
    pub(super) async fn barrier(&self, scope: CheckpointScope) -> BlockResult<()> {
        drop(self.control.labels.lock().await);
        self.control.engines.quiesce().await?;
        self.checkpointer.checkpoint(scope).await
    }

    /// Gives map, directories and journal their copies on the new members, and then trusts them.
    pub(super) async fn finish_rebuild(&self, sweep: Sweep) -> BlockResult<()> {
        let ControlPlane { context, labels, .. } = &self.control;
        let (lock, since) = (self.checkpointer.lock().await, labels.current().rebuild_since());
        self.tables.mark_dirty_since(since).await;
        self.checkpointer.checkpoint_locked(&lock, CheckpointScope::All).await?;
        let finish = |label: &mut Label| {
            if label.rebuild.is_some_and(|rebuild| rebuild.began == sweep.began) {
                label.finish_rebuild();
            }
        };
        labels.commit(finish).await?;
        if sweep.lost_pages > 0 {
            let (array, pages) = (&context.name, sweep.lost_pages);
            tracing::error!(array, pages, "the rebuild met pages that are damaged beyond repair");
        }
        Ok(())
    }

    /// Ends the step of a reshape that has this sweep.
    pub(super) async fn finish_step(&self, sweep: Sweep) -> BlockResult<()> {
        let layout = self.control.labels.current().layout.clone();
        if layout.is_moving() {
            return self.switch_pieces(&layout, sweep).await;
        }
        self.barrier(CheckpointScope::All).await?;
        if layout.is_draining() {
            if !self.is_drained(&layout).await {
                return self.commit_if_current(sweep, |_| {}).await.map(drop);
            }
            self.trimmer.trim_now().await?;
        }
        // The next step may use the space that this one frees, and the tables that it adds.
        let (_pause, _lock) = (self.trimmer.pause().await, self.checkpointer.lock().await);
        let advance = |label: &mut Label| {
            let reshape = label.reshape.as_mut().expect("it has the sweep");
            if !reshape.next.is_empty() {
                label.layout = reshape.next.remove(0);
                self.tables.grow(&label.layout);
            } else if let Some(role) = reshape.leaving.take() {
                // This is a step of its own, so that the drive is free once the reshape has ended.
                label.drives.retain(|drive| match drive.is_in() {
                    true => drive.role() != Some(role),
                    false => drive.former_role != Some(role),
                });
            } else {
                label.reshape = None;
            }
        };
        self.commit_if_current(sweep, advance).await?;
        self.control.context.changed.notify();
        Ok(())
    }

    async fn switch_pieces(&self, moving: &Layout, sweep: Sweep) -> BlockResult<()> {
        let lock = self.checkpointer.lock().await;
        if moving.is_moving_a_table() {
            self.tables.mark_dirty_since(Version::NEVER).await;
        }
        self.checkpointer.checkpoint_locked(&lock, CheckpointScope::All).await?;
        let has_switched =
            self.commit_if_current(sweep, |it| it.layout = Arc::new(moving.after_moves())).await?;
        drop(lock);
        if has_switched {
            self.barrier(CheckpointScope::All).await?;
            self.trimmer.trim_vacated(moving).await?;
        }
        Ok(())
    }

    /// Commits the end of a step, unless it has had to start again meanwhile. Says whether it did.
    async fn commit_if_current(
        &self,
        sweep: Sweep,
        change: impl FnOnce(&mut Label),
    ) -> BlockResult<bool> {
        let (lock, mut next) = (self.control.labels.lock().await, self.control.labels.snapshot());
        let (new_sweep, can_go_on) = (next.new_sweep(), next.can_reshape());
        match &mut next.reshape {
            Some(reshape) if reshape.sweep.began == sweep.began && can_go_on => {
                reshape.sweep = new_sweep
            }
            _ => return Ok(false),
        }
        change(&mut next);
        self.control.labels.commit_locked(&lock, next).await.map(|()| true)
    }

    /// The sweep has seen to that, but data would be lost if it had not. A slot beyond 32 bits may
    /// be misread while its stripe moves, which only costs another sweep.
    async fn is_drained(&self, layout: &Layout) -> bool {
        let mut is_drained = true;
        let check = |_, mapping: Mapping| {
            let group = mapping.slot().and_then(|slot| layout.group_of(slot));
            is_drained &= group.is_none_or(|(group, _)| !group.draining);
        };
        self.tables.for_each_mapped(check).await;
        is_drained
    }
}
