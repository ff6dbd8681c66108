//! What the queues of one reactor share: their buffers, and the ways to the rest.

use std::rc::Rc;

use remora_block::Blocks;
use remora_loop::sync::Semaphore;
use remora_pages::PAGE_SIZE;
use remora_reservations::Reservations;
use remora_target::budget::{Fairness, Limits, Pool};

use crate::auth::Worker;
use crate::limits;
use crate::registry::RegistryHandle;

const TRANSFER_PAGES: usize = (limits::TRANSFER_BYTES / remora_pages::PAGE_BYTES) as usize;

const IO: Limits = Limits {
    total: limits::REACTOR_BUFFER_BYTES / PAGE_SIZE,
    share: limits::CONNECTION_BUFFER_BYTES / PAGE_SIZE,
    small: limits::CAPSULE_BYTES as usize / PAGE_SIZE + 1,
    fairness: Fairness::Caps {
        host: limits::HOST_BUFFER_BYTES / PAGE_SIZE,
        lean_share: TRANSFER_PAGES,
    },
};
const CONTROL: Limits =
    Limits { total: limits::CONTROL_BUFFER_BYTES / PAGE_SIZE, share: TRANSFER_PAGES, ..IO };

pub(crate) struct Resources {
    pub blocks: Rc<dyn Blocks>,
    pub registry: RegistryHandle,
    pub reservations: Reservations,
    /// Pages of data in transit, on I/O queues that may serve and on all other connections.
    pub io_pool: Pool,
    pub control_pool: Pool,
    /// How many pages of the first may be kept by queues that hold commands.
    pub hold_allowance: Semaphore,
    pub key_exchanges: Worker,
}

impl Resources {
    pub fn new(
        blocks: Rc<dyn Blocks>,
        registry: RegistryHandle,
        reservations: Reservations,
    ) -> Self {
        Self {
            blocks,
            registry,
            reservations,
            io_pool: Pool::new(IO),
            control_pool: Pool::new(CONTROL),
            hold_allowance: Semaphore::new(limits::HELD_BUFFER_BYTES / PAGE_SIZE),
            key_exchanges: Worker::default(),
        }
    }
}
