//! What hits allocate over a real socket.

use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use remora_block::{Blocks, RamBlocks};
use remora_loop::{self as reactor, ReactorId, Runtime};
use remora_net::Listener;
use remora_nvme_spec::{Command, DataPointer, opcode, tcp};
use remora_target::Services;
use remora_target::placement::Placer;
use zerocopy::IntoBytes;

use super::{Target, pump};
use crate::access::{Access, subsystem_nqn};
use crate::host::{Controller, Options, RawQueue};
use crate::pdu::Framing;

const ROUNDS: usize = 2000;

/// Serves `listener`, and counts what every poll of its connections allocates.
async fn serve(target: Target, listener: TcpListener, allocations: Arc<AtomicU64>) {
    let (listener, placer) = (Listener::new(listener).unwrap(), Placer::new(1));
    loop {
        let connection =
            pump::run(target.resources(), listener.accept().await, None, placer.place());
        reactor::spawn(counting(connection, allocations.clone())).detach();
    }
}

async fn counting(task: impl Future<Output = ()>, allocations: Arc<AtomicU64>) {
    let mut task = pin!(task);
    poll_fn(|context| {
        let mut poll = Poll::Pending;
        let measured = allocation_counter::measure(|| poll = task.as_mut().poll(context));
        allocations.fetch_add(measured.count_total, Relaxed);
        poll
    })
    .await;
}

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
    let nqn = subsystem_nqn(&blocks.add("vol0", 1 << 20, 512));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let runtime = Runtime::unpinned(1).unwrap();
    let (target, allocations) = (Target::new(Services::default()), Arc::<AtomicU64>::default());
    let counter = allocations.clone();
    let start = async move || {
        target.install(&(Rc::new(blocks) as Rc<dyn Blocks>));
        target.set_access(Access::Anyone).await;
        reactor::spawn(serve(target, listener, counter)).detach();
    };
    runtime.handle().block_on(ReactorId::FIRST, start).unwrap();
    let framing = Framing { header_digest: true, data_digest: true, alignment: 0 };
    let options = Options { framing, no_flow_control: false, ..Options::default() };
    let mut controller = Controller::connect(address, &nqn, &options).unwrap();
    let mut queue = controller.open_queue(127).unwrap().into_raw();

    // Read on the reactor, so that no poll is half counted.
    let count = || {
        let counter = allocations.clone();
        runtime.handle().block_on(ReactorId::FIRST, async move || counter.load(Relaxed)).unwrap()
    };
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
