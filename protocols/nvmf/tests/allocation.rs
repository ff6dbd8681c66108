//! What hits allocate over a real socket.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::rc::Rc;

use remora_block::{Blocks, RamBlocks};
use remora_loop::{ReactorId, Runtime};
use remora_nvme_spec::{Command, DataPointer, opcode, tcp};
use remora_nvmf::host::{Controller, Options, RawQueue};
use remora_nvmf::pdu::Framing;
use remora_nvmf::{self as nvmf, Access};
use zerocopy::IntoBytes;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: our caller's promises are the ones that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const ROUNDS: usize = 2000;

/// Reads 32 pages at a time, `rounds` times.
fn read(queue: &mut RawQueue, rounds: usize) {
    let mut commands = Vec::new();
    for id in 0..32u16 {
        let mut command = Command::blocks(opcode::io::READ, 1, u64::from(id) * 9, 8);
        (command.id, command.data) = (id.into(), DataPointer::sgl(DataPointer::TRANSPORT, 4096));
        queue.framing.encode(tcp::kind::COMMAND, 0, command.as_bytes(), &[], &mut commands);
    }
    let mut replies = vec![0; 32 * (28 + 4096 + 4 + 28)];
    for _ in 0..rounds {
        queue.stream.write_all(&commands).unwrap();
        queue.stream.read_exact(&mut replies).unwrap();
    }
}

#[test]
fn the_socket_adds_no_allocation_to_hits() {
    let blocks = RamBlocks::default();
    let nqn = nvmf::subsystem_nqn(&blocks.add("vol0", 1 << 20, 512));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let runtime = Runtime::unpinned(1).unwrap();
    let start = async || {
        nvmf::install(&(Rc::new(blocks) as Rc<dyn Blocks>));
        nvmf::set_access(Access::Anyone).await;
        nvmf::listen(listener, None).await.unwrap();
    };
    runtime.handle().block_on(ReactorId::FIRST, start).unwrap();
    let framing = Framing { header_digest: true, data_digest: true, alignment: 0 };
    let options = Options { framing, no_flow_control: false, ..Options::default() };
    let mut controller = Controller::connect(address, &nqn, &options).unwrap();
    let mut queue = controller.open_queue(127).unwrap().into_raw();

    let count = || runtime.handle().block_on(ReactorId::FIRST, async || ALLOCATIONS.get()).unwrap();
    let at_first = count();
    read(&mut queue, 20);
    let warm = count();
    assert!(warm > at_first + 10, "the counter counts");
    // Load decides when a socket first fills and its buffers grow, and timers run on real time. So
    // the exact figure is left to the simulated test, and this one finds any cost of a send.
    read(&mut queue, ROUNDS);
    let allocations = count() - warm;
    assert!(allocations < ROUNDS as u64 / 20, "{allocations} in {ROUNDS} rounds of 32 reads");
}
