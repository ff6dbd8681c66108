//! The reactor that keeps the true state of every volume, and changes it one command at a time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{BlockError, Blocks, VolumeId};
use remora_loop::sync::Semaphore;
use remora_loop::{self as reactor, ReactorId};

use crate::{Access, Command, Host, ReservationError, State, saved, view};

const COORDINATOR_REACTOR: ReactorId = ReactorId::FIRST;

/// The most that the registrations which persist may take.
const MAX_SAVED_BYTES: usize = 4000;

struct Coordinator {
    blocks: Rc<dyn Blocks>,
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

/// Gives this reactor's reservations their way to the volumes. Call it on every reactor before
/// the first [`Attachment`](crate::Attachment). Calling it again does nothing.
pub fn install(blocks: &Rc<dyn Blocks>) {
    if reactor::id() == COORDINATOR_REACTOR && reactor::try_local::<Coordinator>().is_none() {
        reactor::set_local(Rc::new(Coordinator {
            blocks: blocks.clone(),
            entries: RefCell::default(),
        }));
    }
}

/// Brings this reactor's attachments to `volume` up to date.
pub(crate) fn refresh(volume: VolumeId) -> impl Future<Output = Result<(), ReservationError>> {
    let asker = reactor::id();
    reactor::call(COORDINATOR_REACTOR, move || async move {
        let coordinator = Coordinator::local();
        let entry = coordinator.entry(volume);
        let _lock = entry.lock.acquire(1).await;
        let state = coordinator.load(volume, &entry).await?;
        let least = coordinator.least_access(volume);
        let publish =
            move || async move { view::publish(volume, &state, &Default::default(), least) };
        reactor::call(asker, publish).await;
        Ok(())
    })
}

/// Runs a command to its end, whether or not the answer is awaited.
pub(crate) fn execute(
    volume: VolumeId,
    host: Host,
    command: Command,
) -> impl Future<Output = Result<(), ReservationError>> {
    reactor::call(COORDINATOR_REACTOR, move || async move {
        Coordinator::local().change(volume, &host, command).await
    })
}

impl Coordinator {
    fn local() -> Rc<Self> {
        reactor::try_local().expect("`install` was called on the first reactor")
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
        let (state, effects) = (Arc::new(after), Arc::new(effects));
        entry.state.replace(Some(state.clone()));
        let least = self.least_access(volume);
        let publish = move || async move { view::publish(volume, &state, &effects, least) };
        reactor::call_all(publish).await;
        self.blocks.barrier(volume).await;
        Ok(())
    }
}
