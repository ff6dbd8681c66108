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
use crate::catalogue::check_room;
use crate::context::ArrayContext;
use crate::engine::{CheckpointScope, Engine};
use crate::error::{ArrayError, BlockResult};
use crate::label::{Label, new_id};
use crate::spec::NewVolume;
use crate::store::{ReservationStore, ServedVolume, VolumeStore};
use crate::units::Extent;
use crate::volumes::ExtentMap;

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
                for volume in volumes {
                    label.volumes.add(&label.name, &label.layout, new_id(), volume)?;
                }
                check_room(label)
            })
            .await?;
        Ok(self.publish().await?)
    }

    pub(crate) async fn resize(&self, name: &str, size_bytes: u64) -> Result<(), ArrayError> {
        let _lock = self.lock_to_deal_extents().await?;
        self.labels
            .try_commit(|label| {
                let id = label.volumes.find(&label.name, name)?.id;
                label.volumes.grow(&label.name, &label.layout, id, size_bytes)?;
                check_room(label)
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
        let id = self.labels.current().volumes.find(&self.context.name, name)?.id;
        self.labels
            .commit(|label| {
                label.volumes.get_mut(id).expect("the lock keeps it there").deleting = true
            })
            .await?;
        self.publish().await?;
        self.withdraw(|volume| volume == id).await;
        drop(lock);
        Ok(self.finish_deletion(id).await?)
    }

    pub(super) async fn resume_deletions(self: Rc<Self>) {
        for volume in self.labels.snapshot().volumes.all().filter(|volume| volume.deleting) {
            self.lifecycle.halt_on_error(self.finish_deletion(volume.id).await);
        }
    }

    /// Unmaps every stripe, so that the next volume to have these extents finds zeros.
    async fn finish_deletion(&self, id: Uuid) -> BlockResult<()> {
        let (Label { layout, volumes, .. }, engine) =
            (self.labels.snapshot(), self.engines.first()?);
        let (extent_bytes, tables) = (layout.geometry.extent_bytes(), engine.stripes().tables());
        let runs = volumes.get(id).into_iter().flat_map(|volume| &volume.runs);
        let with_data = runs.flat_map(|run| {
            let after = |extent: &Extent| tables.next_with_data(Extent(extent.0 + 1));
            let extents = std::iter::successors(tables.next_with_data(Extent(run.first)), after);
            extents.take_while(|extent| extent.0 < run.end())
        });
        let mut extents = with_data.peekable();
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
        self.labels.commit(|label| label.volumes.remove(id)).await?;
        self.context.changed.notify();
        Ok(())
    }

    /// The reactor that owns an extent. One that no volume has falls to the first.
    pub(super) fn owner_of(&self, extent: Extent) -> ReactorId {
        self.labels.current().volumes.holder_of(extent).map_or(ReactorId::FIRST, |(id, nth)| {
            Volume::owner_of_extent(id, nth, reactor::count())
        })
    }

    /// Has the engines serve the label's volumes, and only then shows them to anybody else.
    pub(super) async fn publish(&self) -> BlockResult<()> {
        let label = self.labels.snapshot();
        let (mut exports, mut volumes) = (Vec::new(), Vec::new());
        let geometry = &label.layout.geometry;
        for record in label.volumes.live() {
            let store = |served| Arc::new(VolumeStore::new(record.id, served)) as _;
            let exported = self.context.exports.prepare(record, geometry, store);
            self.served.borrow_mut().insert(record.id, exported.served);
            volumes
                .push((exported.served, Arc::new(ExtentMap::new(record, geometry.extent_bytes()))));
            exports.push(exported);
        }
        let reservations: Arc<dyn ReservationStore> = Arc::new(self.handle);
        let serve = async move |engine: Rc<Engine>| {
            for (served, extents) in volumes {
                let new = || Rc::new(ServedVolume::new(engine.clone(), reservations.clone()));
                let volume = served.get().unwrap_or_else(new);
                volume.set_extents(extents);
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
        label
            .volumes
            .get(id)
            .map(|volume| volume.reservations.clone())
            .ok_or(BlockError::NoSuchVolume)
    }

    async fn save_reservations(&self, id: Uuid, reservations: Vec<u8>) -> BlockResult<()> {
        let saved = self.labels.try_commit(|label| {
            label.volumes.get_mut(id).ok_or(BlockError::NoSuchVolume)?.reservations = reservations;
            check_room(label)
        });
        saved.await.map_err(|error| match error {
            ArrayError::Full(_) => BlockError::NoSpace,
            _ => BlockError::Unavailable,
        })
    }
}
