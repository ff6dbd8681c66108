//! The reactor that keeps the true state of every volume, and changes it one command at a time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, Blocks, VolumeId};
use remora_loop::sync::Semaphore;
use remora_loop::{self as reactor, PerReactor, ReactorId};

use crate::saved;
use crate::state::{Effects, State};
use crate::terms::{Access, Command, Host, ReservationError};
use crate::view::Views;

const COORDINATOR_REACTOR: ReactorId = ReactorId::FIRST;

/// The most that the registrations which persist may take.
const MAX_SAVED_BYTES: usize = 4000;

struct Coordinator {
    blocks: Rc<dyn Blocks>,
    views: PerReactor<Views>,
    entries: RefCell<BTreeMap<VolumeId, Rc<VolumeReservations>>>,
}

struct VolumeReservations {
    /// Held from reading the state until every reactor has the next one.
    lock: Semaphore,
    /// `None` until the saved reservations have been read.
    state: RefCell<Option<Arc<State>>>,
    /// A save has failed, so the drives may have the old reservations or the new.
    is_in_doubt: Cell<bool>,
}

/// The way to the coordinator from any reactor.
#[derive(Clone, Copy, Default)]
pub(crate) struct CoordinatorHandle(PerReactor<Coordinator>);

impl CoordinatorHandle {
    /// Makes the coordinator, if this is its reactor and there is none yet.
    pub fn install(self, blocks: &Rc<dyn Blocks>, views: PerReactor<Views>) {
        if reactor::id() == COORDINATOR_REACTOR && self.0.get().is_none() {
            let (blocks, entries) = (blocks.clone(), RefCell::default());
            self.0.set(Rc::new(Coordinator { blocks, views, entries }));
        }
    }

    /// Brings this reactor's attachments to `volume` up to date.
    pub fn refresh(self, volume: VolumeId) -> impl Future<Output = Result<(), ReservationError>> {
        let asker = reactor::id();
        reactor::call(COORDINATOR_REACTOR, move || async move {
            let coordinator = self.get();
            let entry = coordinator.entry(volume);
            let _lock = entry.lock.acquire(1).await;
            let state = coordinator.load(volume, &entry).await?;
            let publish = coordinator.publisher(volume, state, Effects::default());
            reactor::call(asker, move || async move { publish() }).await;
            Ok(())
        })
    }

    /// Runs a command to its end, whether or not the answer is awaited.
    pub fn execute(
        self,
        volume: VolumeId,
        host: Host,
        command: Command,
    ) -> impl Future<Output = Result<(), ReservationError>> {
        reactor::call(COORDINATOR_REACTOR, move || async move {
            self.get().change(volume, &host, command).await
        })
    }

    fn get(self) -> Rc<Coordinator> {
        self.0.get().expect("`install` was called on the first reactor")
    }
}

impl Coordinator {
    /// What a reactor runs to show `state` to its attachments, if it has any.
    fn publisher(
        &self,
        volume: VolumeId,
        state: Arc<State>,
        effects: Effects,
    ) -> impl Fn() + Clone + Send + use<> {
        let (views, effects, least) = (self.views, Arc::new(effects), self.least_access(volume));
        move || {
            if let Some(views) = views.get() {
                views.publish(volume, &state, &effects, least);
            }
        }
    }

    fn entry(&self, volume: VolumeId) -> Rc<VolumeReservations> {
        let mut entries = self.entries.borrow_mut();
        // Sweeping out deleted volumes each time the map doubles keeps it in proportion.
        if !entries.contains_key(&volume) && entries.len().is_power_of_two() {
            let volumes = self.blocks.volumes();
            entries.retain(|id, _| volumes.iter().any(|volume| volume.id == *id));
        }
        let (state, is_in_doubt) = Default::default();
        let new = || Rc::new(VolumeReservations { lock: Semaphore::new(1), state, is_in_doubt });
        entries.entry(volume).or_insert_with(new).clone()
    }

    /// Nobody can write to a read-only volume, or lift a saved reservation that would keep its
    /// data from being rescued.
    fn least_access(&self, volume: VolumeId) -> Access {
        if self.blocks.is_read_only(volume) { Access::Read } else { Access::Identify }
    }

    async fn load(
        &self,
        volume: VolumeId,
        entry: &VolumeReservations,
    ) -> Result<Arc<State>, ReservationError> {
        if let Some(state) = entry.state.borrow().clone() {
            return Ok(state);
        }
        let state = Arc::new(match self.blocks.note(volume).await.map(|it| saved::decode(&it)) {
            Ok(Some(state)) => state,
            // Where nobody can write, nobody needs fencing.
            Ok(None) | Err(BlockError::Medium) if self.blocks.is_read_only(volume) => {
                State::default()
            }
            Ok(None) => return Err(ReservationError::Unreadable),
            Err(error) => return Err(error.into()),
        });
        entry.state.replace(Some(state.clone()));
        Ok(state)
    }

    async fn change(
        &self,
        volume: VolumeId,
        host: &Host,
        command: Command,
    ) -> Result<(), ReservationError> {
        let entry = self.entry(volume);
        let _lock = entry.lock.acquire(1).await;
        let before = self.load(volume, &entry).await?;
        let (after, effects) = before.after(host, command)?;
        if after == *before && !entry.is_in_doubt.get() {
            return Ok(());
        }
        let encoded = saved::encode(&after);
        if encoded.len() > MAX_SAVED_BYTES {
            return Err(ReservationError::Full);
        }
        if encoded != saved::encode(&before) || entry.is_in_doubt.get() {
            if self.blocks.is_read_only(volume) {
                return Err(ReservationError::Conflict);
            }
            let outcome = self.blocks.save_note(volume, encoded).await;
            entry.is_in_doubt.set(outcome.is_err());
            outcome?;
        }
        let state = Arc::new(after);
        entry.state.replace(Some(state.clone()));
        let publish = self.publisher(volume, state, effects);
        reactor::call_all(move || async move { publish() }).await;
        self.blocks.barrier(volume).await;
        Ok(())
    }
}
