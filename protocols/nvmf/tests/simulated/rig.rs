//! A simulated target, and hosts that reach it through buffers.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use remora_block::Blocks;
use remora_loop::{self as reactor, ReactorId, Simulation};
use remora_nvme_spec::fabrics::{self, Connect, ConnectData};
use remora_nvme_spec::tcp::{Initialize, Transfer, kind};
use remora_nvme_spec::{Command, Completion, DataPointer, Status, opcode, register, text};
use remora_nvmf::pdu::{Decoder, Event, Framing};
use remora_nvmf::{self as nvmf, Access, Connection, Ending, Path};
use zerocopy::IntoBytes;

use crate::storage::{Front, Storage};

const SECOND: Duration = Duration::from_secs(1);

pub struct Rig {
    simulation: RefCell<Simulation>,
    pub storage: Rc<Storage>,
    pub nqn: String,
    /// The subsystem that new connections ask for, if it is not that one.
    pub other_nqn: RefCell<Option<String>>,
    /// The framing that they ask for.
    pub framing: Cell<Framing>,
    connections: Cell<usize>,
}

impl Rig {
    /// Serves one volume of 4 MiB.
    pub fn new(reactors: usize, seed: u64) -> Self {
        let storage = Rc::new(Storage::default());
        let nqn = nvmf::subsystem_nqn(&storage.ram.add("vol0", 4 << 20, 512));
        let mut simulation = Simulation::new(reactors, seed);
        let blocks: Rc<dyn Blocks> = Rc::new(Front(storage.clone()));
        (0..reactors).for_each(|n| simulation.enter(ReactorId(n), || nvmf::install(&blocks)));
        simulation.block_on(nvmf::set_access(Access::Anyone));
        let (other_nqn, framing, connections) = Default::default();
        Self { simulation: simulation.into(), storage, nqn, other_nqn, framing, connections }
    }

    pub fn set_access(&self, access: Access) {
        self.simulation.borrow_mut().block_on(nvmf::set_access(access));
    }

    /// Lets everything happen that needs no time.
    pub fn settle(&self) {
        self.simulation.borrow_mut().run_for(Duration::from_millis(1));
    }

    pub fn wait(&self, seconds: u32) {
        self.simulation.borrow_mut().run_for(SECOND * seconds);
    }

    /// Halts the array of the first volume, or brings it back and lets held commands be retried.
    pub fn set_available(&self, is_available: bool) {
        let (ram, simulation) = (self.storage.ram.clone(), &mut *self.simulation.borrow_mut());
        simulation
            .block_on(async move { ram.set_available(ram.volumes()[0].id, is_available).await });
        simulation.run_for(SECOND / 5);
    }

    pub fn land(&self) {
        self.storage.land();
        self.settle();
    }

    /// A connection on the next reactor, on which nothing has been sent.
    pub fn accept(&self) -> Peer<'_> {
        let wire = Rc::new(RefCell::new(Wire { room: usize::MAX, ..Wire::default() }));
        let simulation = self.simulation.borrow();
        let turn = self.connections.replace(self.connections.get() + 1);
        let home = ReactorId(turn % simulation.enter(ReactorId::FIRST, reactor::count));
        simulation.spawn(home, drive(wire.clone())).detach();
        Peer { rig: self, wire, decoder: Decoder::default(), next_id: 0 }
    }

    /// A connection that has been initialised.
    pub fn dial(&self) -> Peer<'_> {
        let mut peer = self.accept();
        let request = Initialize { digests: self.framing.get().digests(), ..Initialize::default() };
        peer.send_pdu(kind::INITIALIZE_REQUEST, request.as_bytes(), &[]);
        assert_eq!(peer.wire.borrow_mut().output.drain(..).len(), 128);
        peer.decoder.framing = self.framing.get();
        peer
    }

    /// An enabled controller of the host with this number, and one I/O queue.
    pub fn attach(&self, host: u8, keep_alive_ms: u32) -> Association<'_> {
        let mut admin = self.dial();
        let id = admin.connect(host, fabrics::ANY_CONTROLLER, 0, keep_alive_ms);
        let mut enable = fabrics::command(opcode::fabrics::PROPERTY_SET);
        (enable.dword11, enable.dword12) = (register::CONFIGURATION.into(), 1.into());
        assert_eq!(admin.execute(enable, &[]), Status::SUCCESS);
        let mut io = self.dial();
        io.connect(host, id, 1, 0);
        Association { admin, io, id }
    }
}

pub struct Association<'a> {
    pub admin: Peer<'a>,
    pub io: Peer<'a>,
    pub id: u16,
}

impl Association<'_> {
    pub fn keep_alive(&mut self) {
        let command = Command::new(opcode::admin::KEEP_ALIVE, 0);
        assert_eq!(self.admin.execute(command, &[]), Status::SUCCESS);
    }
}

#[derive(Default)]
pub struct Wire {
    /// Sent by the host, and not yet taken.
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    /// How many more bytes the host will read.
    pub room: usize,
    /// The length of each send.
    pub sends: Vec<usize>,
    /// How often the connection has allocated.
    pub allocations: u64,
    pub ending: Option<Ending>,
    waker: Option<Waker>,
}

async fn drive(wire: Rc<RefCell<Wire>>) {
    let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    wire.borrow_mut().waker = Some(waker.clone());
    let path = Path { peer: ([127, 0, 0, 1], 1).into(), host: "127.0.0.1".into(), port: 4420 };
    let (mut connection, mut second) = (Connection::new(path, waker), reactor::sleep(SECOND));
    let mut turn = |context: &mut Context<'_>| -> Result<(), Ending> {
        let wire = &mut *wire.borrow_mut();
        wire.ending.map_or(Ok(()), Err)?;
        while Pin::new(&mut second).poll(context).is_ready() {
            second = reactor::sleep(SECOND);
            connection.tick()?;
        }
        loop {
            let advance = || connection.advance(context, &wire.input);
            let (taken, more) = counting(&mut wire.allocations, advance)?;
            wire.input.drain(..taken);
            wire.send(connection.outbox());
            if !(counting(&mut wire.allocations, || connection.handle_sent()) || more) {
                return Ok(());
            }
        }
    };
    let ending = poll_fn(|context| turn(context).err().map_or(Poll::Pending, Poll::Ready)).await;
    let (mut outbox, drained) = connection.close();
    wire.borrow_mut().send(&mut outbox);
    wire.borrow_mut().ending = Some(ending);
    drained.await;
}

fn counting<T>(allocations: &mut u64, action: impl FnOnce() -> T) -> T {
    let mut output = None;
    *allocations += allocation_counter::measure(|| output = Some(action())).count_total;
    output.expect("it has run")
}

impl Wire {
    fn send(&mut self, outbox: &mut remora_net::Outbox) {
        let before = self.output.len();
        for slice in outbox.slices() {
            let count = slice.len().min(self.room);
            self.output.extend_from_slice(&slice[..count]);
            self.room -= count;
        }
        let count = self.output.len() - before;
        outbox.advance(count);
        self.sends.extend((count > 0).then_some(count));
    }
}

/// The host's end of a connection.
pub struct Peer<'a> {
    rig: &'a Rig,
    pub wire: Rc<RefCell<Wire>>,
    decoder: Decoder,
    next_id: u16,
}

/// What a host has received.
#[derive(Debug, Default)]
pub struct Received {
    pub completions: Vec<Completion>,
    pub requests: Vec<Transfer>,
    pub data: Vec<u8>,
}

impl Peer<'_> {
    pub fn send(&self, bytes: &[u8]) {
        self.change(|wire| wire.input.extend_from_slice(bytes));
    }

    pub fn change(&self, change: impl FnOnce(&mut Wire)) {
        change(&mut self.wire.borrow_mut());
        self.wire.borrow().waker.iter().for_each(Waker::wake_by_ref);
        self.rig.settle();
    }

    pub fn hang_up(&self) {
        self.change(|wire| wire.ending = Some(Ending::HungUp));
    }

    pub fn ending(&self) -> Option<Ending> {
        self.wire.borrow().ending
    }

    pub fn pdu(&self, kind: u8, specific: &[u8], data: &[u8]) -> Vec<u8> {
        let mut pdu = Vec::new();
        self.decoder.framing.encode(kind, 0, specific, data, &mut pdu);
        pdu
    }

    pub fn send_pdu(&self, kind: u8, specific: &[u8], data: &[u8]) {
        self.send(&self.pdu(kind, specific, data));
    }

    /// The PDU of a command, with `data` in its capsule if there is any.
    pub fn capsule(&mut self, mut command: Command, data: &[u8]) -> Vec<u8> {
        self.next_id += 1;
        command.id = self.next_id.into();
        if !data.is_empty() {
            command.data =
                DataPointer::sgl(DataPointer::IN_CAPSULE, data.len().try_into().unwrap());
        }
        self.pdu(kind::COMMAND, command.as_bytes(), data)
    }

    pub fn submit(&mut self, command: Command, data: &[u8]) {
        let capsule = self.capsule(command, data);
        self.send(&capsule);
    }

    pub fn receive(&mut self) -> Received {
        let (mut received, mut wire) = (Received::default(), self.wire.borrow_mut());
        let mut input = &wire.output[..];
        while let Some(event) = self.decoder.next(&mut input).expect("the target frames well") {
            match event {
                Event::Header(it) if it.kind == kind::RESPONSE => {
                    received.completions.push(it.specific())
                }
                Event::Header(it) if it.kind == kind::READY_TO_TRANSFER => {
                    received.requests.push(it.specific());
                }
                Event::Header(_) => {}
                Event::Data(data) => received.data.extend_from_slice(data),
                Event::End { intact } => assert!(intact),
            }
        }
        wire.output = input.to_vec();
        received
    }

    pub fn statuses(&mut self) -> Vec<Status> {
        self.receive().completions.iter().map(Completion::status).collect()
    }

    #[track_caller]
    pub fn execute(&mut self, command: Command, data: &[u8]) -> Status {
        self.submit(command, data);
        let [status] = self.statuses()[..] else { panic!("no single answer to {command:?}") };
        status
    }

    /// Gives the controller's identifier.
    pub fn connect(&mut self, host: u8, controller: u16, queue_id: u16, keep_alive_ms: u32) -> u16 {
        let completion = self.try_connect(host, controller, queue_id, keep_alive_ms);
        assert_eq!(completion.status(), Status::SUCCESS);
        (completion.result.get() & 0xffff) as u16
    }

    pub fn try_connect(
        &mut self,
        host: u8,
        controller: u16,
        queue_id: u16,
        keep_alive_ms: u32,
    ) -> Completion {
        let data = ConnectData {
            host_id: [host; 16],
            controller_id: controller.into(),
            subsystem_nqn: text::pad(
                self.rig.other_nqn.borrow().as_ref().unwrap_or(&self.rig.nqn),
                0,
            ),
            host_nqn: text::pad(&format!("nqn.2000-01.test:{host}"), 0),
            ..ConnectData::default()
        };
        let connect =
            Connect { format: 0, queue_id, last_entry: 127, no_flow_control: false, keep_alive_ms };
        self.submit(connect.into(), data.as_bytes());
        let [completion] = self.receive().completions[..] else { panic!("no answer to Connect") };
        completion
    }

    /// Fills the first sector with `byte`.
    pub fn write(&mut self, byte: u8) {
        self.submit(transfer(opcode::io::WRITE, 0, 1), &[byte; 512]);
    }

    /// The first byte of the volume.
    pub fn read(&mut self) -> u8 {
        self.submit(transfer(opcode::io::READ, 0, 1), &[]);
        self.receive().data[0]
    }
}

/// A command whose data moves outside its capsule.
pub fn transfer(opcode: u8, first_sector: u64, sectors: u32) -> Command {
    let data = DataPointer::sgl(DataPointer::TRANSPORT, sectors * 512);
    Command { data, ..Command::blocks(opcode, 1, first_sector, sectors) }
}
