//! The handle by which a protocol reaches the reservations of all volumes.

use std::rc::Rc;

use remora_block::{Blocks, VolumeId};
use remora_loop::{self as reactor, PerReactor};

use crate::attachment::Attachment;
use crate::coordinator::CoordinatorHandle;
use crate::terms::{Host, ReservationError};
use crate::view::Views;

/// The reservations of all volumes. Copies are the same ones, and any thread may hold one.
#[derive(Clone, Copy, Default)]
pub struct Reservations {
    coordinator: CoordinatorHandle,
    views: PerReactor<Views>,
}

impl Reservations {
    /// Gives the reservations their way to the volumes. Call it on every reactor before the first
    /// [`attach`](Self::attach). Calling it again does nothing.
    pub fn install(self, blocks: &Rc<dyn Blocks>) {
        self.coordinator.install(blocks, self.views);
        // Only `implicit` reads this, for the released functions.
        reactor::set_local(Rc::new(self));
    }

    /// Attaches `host`. The first attachment to a volume reads its saved reservations, and fails
    /// if it cannot: serving without them could let a fenced host write.
    pub async fn attach(
        self,
        volume: VolumeId,
        host: Host,
    ) -> Result<Attachment, ReservationError> {
        let views = self.views.get().unwrap_or_default();
        self.views.set(views.clone());
        Attachment::open(self.coordinator, views, volume, host).await
    }
}
