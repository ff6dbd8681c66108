//! A connection's view of a volume's reservations, kept up to date on its own reactor.

use std::rc::Rc;
use std::sync::Arc;

use remora_block::VolumeId;
use remora_loop::sync::Listener;

use crate::coordinator::CoordinatorHandle;
use crate::state::State;
use crate::terms::{Access, Command, Host, Notice, ReservationError};
use crate::view::{View, ViewId, Views};

/// One connection of one host to one volume. It stays on the reactor that made it.
pub struct Attachment {
    view: Rc<View>,
    id: ViewId,
    views: Rc<Views>,
    coordinator: CoordinatorHandle,
}

impl Attachment {
    pub(crate) async fn open(
        coordinator: CoordinatorHandle,
        views: Rc<Views>,
        volume: VolumeId,
        host: Host,
    ) -> Result<Self, ReservationError> {
        let (id, view) = views.add(volume, host);
        let attachment = Self { view, id, views, coordinator };
        coordinator.refresh(volume).await?;
        Ok(attachment)
    }

    /// Whether the host may do this now. Ask in the same poll as the request is submitted.
    #[inline]
    pub fn allows(&self, access: Access) -> bool {
        access <= self.view.access.get()
    }

    /// How often the host has been pre-empted with abort. A command that arrived under an earlier
    /// count and is not yet submitted must be aborted.
    #[inline]
    pub fn aborts(&self) -> u64 {
        self.view.aborts.get()
    }

    /// The host.
    pub fn host(&self) -> &Host {
        &self.view.host
    }

    /// The volume's reservations, for reports.
    pub fn state(&self) -> Arc<State> {
        self.view.state.borrow().clone()
    }

    /// The oldest notice that the host has not had on this attachment. Repeats are merged.
    #[inline]
    pub fn take_notice(&self) -> Option<Notice> {
        self.view.notices.borrow_mut().pop_front()
    }

    /// Resolves when the next notice comes. An abort always comes with one.
    pub fn noticed(&self) -> Listener {
        self.view.noticed.listen()
    }

    /// Gives a command in the host's name. It starts at once, and runs to its end even if the
    /// answer is not awaited. By the time of the answer it is durable, if it is to persist, and
    /// no write that it forbids can land.
    pub fn execute(
        &self,
        command: Command,
    ) -> impl Future<Output = Result<(), ReservationError>> + use<> {
        self.coordinator.execute(self.id.0, self.view.host.clone(), command)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.views.remove(self.id);
    }
}
