//! The target on real reactors and loopback sockets, over volumes in plain memory.

mod access;
mod disk;
mod sharing;

use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{RamBlocks, Volume};
use remora_iscsi::host::{HostError, Initiator, LoginOptions, cdb16};
use remora_iscsi::{self as iscsi, Access};
use remora_loop::{self as reactor, ReactorId, Runtime};

const SIZE: u64 = 4 << 20;
const TEST_UNIT_READY: [u8; 6] = [0; 6];
const CONFLICT: u8 = 0x18;

struct Target {
    runtime: Runtime,
    ram: RamBlocks,
    volume: Arc<Volume>,
    address: SocketAddr,
}

impl Target {
    /// Three reactors, and a volume `vol0`.
    fn start(block_size: u32, access: Access) -> Self {
        let (ram, runtime) = (RamBlocks::default(), Runtime::unpinned(3).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (volume, address) = (ram.add("vol0", SIZE, block_size), listener.local_addr().unwrap());
        let target = Self { runtime, ram: ram.clone(), volume, address };
        target.run(async {
            reactor::call_all(|| async { iscsi::install(Rc::new(ram), access) }).await;
            iscsi::listen(listener, None).unwrap();
        });
        target
    }

    fn run<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> T {
        self.runtime.handle().block_on(ReactorId::FIRST, || work).unwrap()
    }

    fn options(&self, host: &str) -> LoginOptions {
        LoginOptions::new(&iqn(host), Some(&iscsi::target_name(&self.volume)))
    }

    fn log_in(&self, options: &LoginOptions) -> Result<Initiator, HostError> {
        let mut initiator = Initiator::connect(self.address, options)?;
        initiator.capacity()?;
        Ok(initiator)
    }

    fn attach(&self, host: &str) -> Initiator {
        self.log_in(&self.options(host)).unwrap()
    }
}

fn iqn(host: &str) -> String {
    format!("iqn.2000-01.test:{host}")
}

/// The sense code of a command that sends no data, or `None` if there is none.
fn sense(host: &mut Initiator, cdb: &[u8]) -> Option<u32> {
    host.execute(cdb, &[], 0).unwrap().sense_code()
}

/// The data of a command that must succeed.
fn fetch(host: &mut Initiator, cdb: &[u8], length: u32) -> Vec<u8> {
    host.execute(cdb, &[], length).unwrap().good().unwrap()
}

/// Writes the first block of 512 bytes, and returns the status.
fn write_block(host: &mut Initiator, byte: u8) -> u8 {
    host.execute(&cdb16(0x8a, 0, 0, 1), &[byte; 512], 0).unwrap().status
}

fn is_disconnected(host: &mut Initiator) -> bool {
    matches!(host.execute(&TEST_UNIT_READY, &[], 0), Err(HostError::Io(_)))
}
