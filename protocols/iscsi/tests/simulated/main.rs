//! Connections in virtual time, fed PDU by PDU, over volumes whose changes are slow to land.

mod arbitrary;
mod fencing;
mod hits;
mod login;
mod outages;
mod paths;
mod peer;
mod read_only;
mod slow;
mod stalls;
mod transport;

use std::rc::Rc;
use std::time::Duration;

use peer::*;
use remora_iscsi::host::cdb16;
use remora_iscsi::wire::{Field, Header, NO_TAG, flag, opcode};
use remora_iscsi::{self as iscsi, Access, limits};
use remora_loop::{self as reactor, ReactorId, Simulation};
use slow::SlowBlocks;

const SIZE: u64 = 4 << 20;

/// Runs `test` on the first of two reactors, with one volume, `vol0`.
fn simulate<F>(seed: u64, access: Access, test: impl FnOnce(SlowBlocks) -> F)
where
    F: Future<Output = ()> + 'static,
{
    let (mut simulation, blocks) = (Simulation::new(2, seed), SlowBlocks::default());
    blocks.ram.add("vol0", SIZE, 512);
    for number in 0..2 {
        simulation
            .enter(ReactorId(number), || iscsi::install(Rc::new(blocks.clone()), access.clone()));
    }
    simulation.block_on(test(blocks));
}
