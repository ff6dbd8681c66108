//! The released entry points, which take no handle. Nothing else in this crate looks one up.

use std::rc::Rc;
use std::sync::LazyLock;

use remora_block::{Blocks, VolumeId};
use remora_loop as reactor;

use crate::attachment::Attachment;
use crate::service::Reservations;
use crate::terms::{Host, ReservationError};

impl Reservations {
    /// What the functions that take no handle use: the reservations that were installed on this
    /// reactor, or else those of a handle that the whole process shares.
    pub fn implicit() -> Self {
        static FALLBACK: LazyLock<Reservations> = LazyLock::new(Reservations::default);
        reactor::try_local().map_or(*FALLBACK, |installed| *installed)
    }
}

/// [`Reservations::install`], on the [implicit](Reservations::implicit) handle.
pub fn install(blocks: &Rc<dyn Blocks>) {
    Reservations::implicit().install(blocks);
}

impl Attachment {
    /// [`Reservations::attach`], on the [implicit](Reservations::implicit) handle.
    pub async fn new(volume: VolumeId, host: Host) -> Result<Self, ReservationError> {
        Reservations::implicit().attach(volume, host).await
    }
}
