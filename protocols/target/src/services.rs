//! What the two targets have one of between them.

use std::sync::LazyLock;

use remora_reservations::Reservations;

use crate::events::HostEvents;

/// Targets that serve the same volumes must be given copies of one of these, or their hosts could
/// not fence each other. Any thread may hold one.
#[derive(Clone, Copy, Default)]
pub struct Services {
    reservations: Reservations,
    events: HostEvents,
}

impl Services {
    /// For the targets' released functions, which take no handle.
    pub fn implicit() -> Self {
        static EVENTS: LazyLock<HostEvents> = LazyLock::new(HostEvents::default);
        Self { reservations: Reservations::implicit(), events: *EVENTS }
    }

    /// The reservations of all volumes.
    pub fn reservations(self) -> Reservations {
        self.reservations
    }

    /// Where the operator is told of hosts.
    pub fn events(self) -> HostEvents {
        self.events
    }
}
