//! The target on real reactors and sockets, driven by this crate's host.

mod access;
mod admin;
mod io;
mod sharing;

use std::fmt::Debug;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Blocks, RamBlocks, Volume};
use remora_loop::{self as reactor, ReactorId, Runtime};
use remora_nvme_spec::{Command, Status, opcode};
use remora_nvmf::host::{Controller, Data, Error, Options, Queue};
use remora_nvmf::{self as nvmf, Access, Advertise};

const MIB: u64 = 1 << 20;

/// Two reactors that serve `vol0`, of 8 MiB, to anyone.
struct Target {
    runtime: Runtime,
    blocks: RamBlocks,
    volume: Arc<Volume>,
    nqn: String,
    address: SocketAddr,
}

impl Target {
    fn start() -> Self {
        Self::with_block_size(512)
    }

    fn with_block_size(block_size: u32) -> Self {
        let blocks = RamBlocks::default();
        let volume = blocks.add("vol0", 8 * MIB, block_size);
        let (runtime, nqn) = (Runtime::unpinned(2).unwrap(), nvmf::subsystem_nqn(&volume));
        let mut target = Self { runtime, blocks, volume, nqn, address: ([0; 4], 0).into() };
        let blocks = target.blocks.clone();
        let install = async move || nvmf::install(&(Rc::new(blocks) as Rc<dyn Blocks>));
        target.run(|| reactor::call_all(install));
        target.run(|| nvmf::set_access(Access::Anyone));
        target.address = target.listen("127.0.0.1:0", None);
        target
    }

    fn run<F>(&self, make: impl FnOnce() -> F + Send + 'static) -> F::Output
    where
        F: Future<Output: Send> + 'static,
    {
        self.runtime.handle().block_on(ReactorId::FIRST, make).unwrap()
    }

    fn listen(&self, address: &str, advertise: Option<Advertise>) -> SocketAddr {
        let listener = TcpListener::bind(address).unwrap();
        let address = listener.local_addr().unwrap();
        self.run(|| nvmf::listen(listener, advertise)).unwrap();
        address
    }

    fn resize(&self, size: Option<u64>) {
        let (blocks, volume) = (self.blocks.clone(), self.volume.clone());
        self.run(async move || blocks.resize(&volume, size).await);
    }

    fn connect(&self, options: &Options) -> Result<Controller, Error> {
        Controller::connect(self.address, &self.nqn, options)
    }

    fn attach(&self, options: &Options) -> (Controller, Queue) {
        let mut controller = self.connect(options).unwrap();
        let queue = controller.open_queue(127).unwrap();
        (controller, queue)
    }
}

/// The status of a command that must fail.
#[track_caller]
fn refusal<T: Debug>(outcome: Result<T, Error>) -> Status {
    match outcome {
        Err(Error::Status(status)) => status,
        other => panic!("expected a failed command, got {other:?}"),
    }
}

#[track_caller]
fn assert_closed(queue: &mut Queue) {
    match queue.reply() {
        Err(Error::Closed) => {}
        Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::ConnectionReset => {}
        other => panic!("expected the connection to close, got {other:?}"),
    }
}

/// A command on the 512-byte blocks that `data` would fill.
fn on_sectors(opcode: u8, first: u64, data: &[u8]) -> Command {
    Command::blocks(opcode, 1, first, (data.len() / 512).try_into().unwrap())
}

fn write(queue: &mut Queue, first: u64, data: &[u8]) -> Result<(), Error> {
    queue.execute(on_sectors(opcode::io::WRITE, first, data), Data::Send(data)).map(drop)
}

fn read(queue: &mut Queue, first: u64, count: u32) -> Result<Vec<u8>, Error> {
    let command = Command::blocks(opcode::io::READ, 1, first, count);
    Ok(queue.execute(command, Data::Receive(count * 512))?.data)
}
