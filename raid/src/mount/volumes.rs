//! Creating, growing and deleting volumes, and telling the engines of them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, ByteRange, Volume};
use remora_loop::sync::{Permit, Semaphore};
use remora_loop::{self as reactor, LocalFuture, PerReactor, ReactorId};
use uuid::Uuid;

use super::checkpoint::Checkpointer;
use super::control::ControlPlane;
use super::engines::Engines;
use super::handles::call_mount;
use super::labels::LabelStore;
use super::lifecycle::Lifecycle;
use super::losses::LossList;
use crate::context::ArrayContext;
use crate::engine::{CheckpointScope, Engine};
use crate::error::{ArrayError, BlockResult};
use crate::label::{VolumeRecord, add_volume, check_room_for_volumes, find_volume, grow_volume};
use crate::spec::NewVolume;
use crate::store::{ReservationStore, ServedVolume, VolumeStore};
use crate::units::Extent;

/// How many extents of a volume that is being deleted are freed at once.
const EXTENTS_PER_STEP: usize = 256;

pub(crate) struct VolumeTable {
    context: Rc<ArrayContext>,
    lifecycle: Rc<Lifecycle>,
    labels: Rc<LabelStore>,
    engines: Rc<Engines>,
    checkpointer: Rc<Checkpointer>,
    losses: Rc<LossList>,
    /// How volumes reach this table from other reactors.
    handle: PerReactor<Self>,
    served: RefCell<BTreeMap<Uuid, PerReactor<ServedVolume>>>,
    extent_lock: Semaphore,
}

impl ReservationStore for PerReactor<VolumeTable> {
    fn load(&self, volume: Uuid) -> LocalFuture<BlockResult<Vec<u8>>> {
        call_mount(*self, async move |table| table.load_reservations(volume))
    }

    fn save(&self, volume: Uuid, reservations: Vec<u8>) -> LocalFuture<BlockResult<()>> {
        call_mount(*self, async move |table| table.save_reservations(volume, reservations).await)
    }
}

impl VolumeTable {
    pub(super) fn new(
        control: &ControlPlane,
        checkpointer: Rc<Checkpointer>,
        losses: Rc<LossList>,
        handle: PerReactor<Self>,
    ) -> Self {
        let ControlPlane { context, lifecycle, labels, engines, .. } = control.clone();
        let (served, extent_lock) = (RefCell::default(), Semaphore::new(1));
        Self {
            context,
            lifecycle,
            labels,
            engines,
            checkpointer,
            losses,
            handle,
            served,
            extent_lock,
        }
    }

    /// While it is held, every extent stays with its owner.
    pub(super) async fn lock_extents(&self) -> Permit {
        self.extent_lock.acquire(1).await
    }

    pub(crate) async fn create(&self, volumes: Vec<NewVolume>) -> Result<(), ArrayError> {
        let _lock = self.lock_to_deal_extents().await?;
        self.labels
            .try_commit(|label| {
                volumes.into_iter().try_for_each(|volume| add_volume(label, volume))?;
                check_room_for_volumes(label)
            })
            .await?;
        Ok(self.publish().await?)
    }

    pub(crate) async fn resize(&self, name: &str, size_bytes: u64) -> Result<(), ArrayError> {
        let _lock = self.lock_to_deal_extents().await?;
        self.labels
            .try_commit(|label| {
                grow_volume(label, find_volume(label, name)?.id, size_bytes)?;
                check_room_for_volumes(label)
            })
            .await?;
        Ok(self.publish().await?)
    }

    /// A sweep may have left the first reactor with changes to a free extent's checksums. They are
    /// saved before the extent gets another owner, whose own they would otherwise overwrite.
    async fn lock_to_deal_extents(&self) -> BlockResult<Permit> {
        let lock = self.lock_extents().await;
        self.losses.forget_free_extents().await?;
        self.checkpointer.checkpoint(CheckpointScope::Destaged).await.map(|()| lock)
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<(), ArrayError> {
        let lock = self.lock_extents().await;
        let id = find_volume(&self.labels.current(), name)?.id;
        self.labels
            .commit(|label| label.volume_mut(id).expect("the lock keeps it there").deleting = true)
            .await?;
        self.publish().await?;
        self.withdraw(|volume| volume == id).await;
        drop(lock);
        Ok(self.finish_deletion(id).await?)
    }

    pub(super) async fn resume_deletions(self: Rc<Self>) {
        for volume in self.labels.snapshot().volumes.iter().filter(|volume| volume.deleting) {
            self.lifecycle.halt_on_error(self.finish_deletion(volume.id).await);
        }
    }

    /// Unmaps every stripe, so that the next volume to have these extents finds zeros.
    async fn finish_deletion(&self, id: Uuid) -> BlockResult<()> {
        let mut label = self.labels.snapshot();
        let extent_bytes = label.geometry.extent_bytes();
        let runs = label.volume_mut(id).map(|volume| volume.runs.clone()).unwrap_or_default();
        let mut extents =
            runs.iter().flat_map(|run| run.first..run.first + run.count).map(Extent).peekable();
        while extents.peek().is_some() {
            let _lock = self.lock_extents().await;
            if !self.lifecycle.is_working() {
                // The next start takes it up again.
                return Ok(());
            }
            let zero = |extent: Extent| {
                let range = ByteRange::new(extent.0 * extent_bytes, extent_bytes);
                self.engines.on(self.owner_of(extent), async move |engine| {
                    engine.writer().zero(range).await
                })
            };
            for call in extents.by_ref().take(EXTENTS_PER_STEP).map(zero).collect::<Vec<_>>() {
                call.await?;
            }
        }
        // The extents may get other owners, and a stripe's records must all be in one lane.
        let _lock = self.lock_extents().await;
        self.checkpointer.checkpoint(CheckpointScope::All).await?;
        self.labels.commit(|label| label.volumes.retain(|volume| volume.id != id)).await?;
        self.context.changed.notify();
        Ok(())
    }

    /// The reactor that owns an extent. One that no volume has falls to the first.
    pub(super) fn owner_of(&self, extent: Extent) -> ReactorId {
        let label = self.labels.current();
        let holder =
            label.volumes.iter().find_map(|volume| Some((volume.id, volume.place_of(extent)?)));
        holder.map_or(ReactorId::FIRST, |(id, nth)| {
            Volume::owner_of_extent(id, nth, reactor::count())
        })
    }

    /// Has the engines serve the label's volumes, and only then shows them to anybody else.
    pub(super) async fn publish(&self) -> BlockResult<()> {
        let label = self.labels.snapshot();
        let (mut exports, mut volumes) = (Vec::new(), Vec::new());
        for record @ VolumeRecord { id, runs, .. } in label.live_volumes() {
            let store = |served| Arc::new(VolumeStore::new(*id, served)) as _;
            let exported = self.context.exports.prepare(record, &label.geometry, store);
            self.served.borrow_mut().insert(*id, exported.served);
            volumes.push((exported.served, runs.clone()));
            exports.push(exported);
        }
        let reservations: Arc<dyn ReservationStore> = Arc::new(self.handle);
        let serve = async move |engine: Rc<Engine>| {
            for (served, runs) in volumes {
                let new = || Rc::new(ServedVolume::new(engine.clone(), reservations.clone()));
                let volume = served.get().unwrap_or_else(new);
                volume.set_extents(runs);
                served.set(volume);
            }
            Ok(())
        };
        self.engines.on_all(serve).await?;
        self.context.exports.publish(exports);
        self.context.changed.notify();
        Ok(())
    }

    /// Refuses new requests for the chosen volumes, and waits for those under way.
    pub(super) async fn withdraw(&self, is_chosen: impl Fn(Uuid) -> bool) {
        let chosen: Vec<_> =
            self.served.borrow_mut().extract_if(.., |&id, _| is_chosen(id)).collect();
        let withdraw = move || async move {
            let volumes: Vec<_> = chosen.iter().filter_map(|(_, served)| served.take()).collect();
            for volume in volumes {
                volume.until_idle().await;
            }
        };
        reactor::call_all(withdraw).await;
    }

    /// After a halt, when the requests under way are failing by themselves.
    pub(super) async fn abandon(&self) {
        let served = self.served.take();
        reactor::call_all(move || async move { served.values().for_each(|it| drop(it.take())) })
            .await;
    }

    fn load_reservations(&self, id: Uuid) -> BlockResult<Vec<u8>> {
        self.lifecycle.check_running()?;
        let label = self.labels.current();
        let volume = label.volumes.iter().find(|volume| volume.id == id);
        volume.map(|volume| volume.reservations.clone()).ok_or(BlockError::NoSuchVolume)
    }

    async fn save_reservations(&self, id: Uuid, reservations: Vec<u8>) -> BlockResult<()> {
        let saved = self.labels.try_commit(|label| {
            label.volume_mut(id).ok_or(BlockError::NoSuchVolume)?.reservations = reservations;
            check_room_for_volumes(label)
        });
        saved.await.map_err(|error| match error {
            ArrayError::Full(_) => BlockError::NoSpace,
            _ => BlockError::Unavailable,
        })
    }
}
