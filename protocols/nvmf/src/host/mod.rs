//! A small blocking NVMe/TCP host, for tests and benchmarks.
//!
//! ```no_run
//! use remora_nvme_spec::{Command, opcode};
//! use remora_nvmf::host::{self, Controller, Data, Options};
//!
//! let (address, options) = ("127.0.0.1:4420".parse()?, Options::default());
//! let subsystems = host::discover(address, &options)?;
//! let mut controller = Controller::connect(address, &subsystems[0].nqn, &options)?;
//! let block_size = 1 << controller.namespace(1)?.format().block_shift;
//! let mut queue = controller.open_queue(32)?;
//! let block = queue.execute(Command::blocks(opcode::io::READ, 1, 0, 1), Data::Receive(block_size))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A client that polls takes the socket with [`Queue::into_raw`], and speaks through [`crate::pdu`].

mod error;
mod options;
mod queue;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use remora_nvme_spec::fabrics::{self, Connect, ConnectData};
use remora_nvme_spec::register::{self, configuration};
use remora_nvme_spec::{Command, feature, identify, log, opcode, text};
use zerocopy::{FromBytes, IntoBytes};

pub use error::Error;
pub use options::Options;
pub use queue::{Data, Queue, RawQueue, Reply};

use crate::auth::{self, Key, Parties};

const ADMIN_DEPTH: u16 = 31;
const MAX_DISCOVERY_RECORDS: u64 = 1 << 16;

/// An enabled controller. Dropping it ends its I/O queues too.
#[derive(Debug)]
pub struct Controller {
    /// Its admin queue.
    pub admin: Queue,
    /// What it says of itself.
    pub identity: Box<identify::Controller>,
    address: SocketAddr,
    subsystem_nqn: String,
    options: Options,
    last_queue_id: u16,
}

impl Controller {
    /// Connects to a subsystem, and enables and identifies the controller that it gives.
    pub fn connect(address: SocketAddr, nqn: &str, options: &Options) -> Result<Self, Error> {
        let mut admin = Queue::dial(address, options)?;
        admin.connect(nqn, options, fabrics::ANY_CONTROLLER, 0, ADMIN_DEPTH)?;
        admin.configure(configuration::ENTRY_SIZES | configuration::ENABLE)?;
        let deadline = Instant::now() + options.timeout;
        while admin.property(register::STATUS)? & u64::from(register::status::READY) == 0 {
            if Instant::now() > deadline {
                return Err(Error::Unexpected("no sign that its controller is ready"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let identity = Box::new(admin.fetch(Command::identify(identify::select::CONTROLLER, 0))?);
        let (subsystem_nqn, options) = (nqn.to_owned(), options.clone());
        Ok(Self { admin, identity, address, subsystem_nqn, options, last_queue_id: 0 })
    }

    /// What the controller says of a namespace.
    pub fn namespace(&mut self, id: u32) -> Result<identify::Namespace, Error> {
        self.admin.fetch(Command::identify(identify::select::NAMESPACE, id))
    }

    /// Tells the controller that the host lives.
    pub fn keep_alive(&mut self) -> Result<(), Error> {
        self.admin.execute(Command::new(opcode::admin::KEEP_ALIVE, 0), Data::None).map(drop)
    }

    /// Connects another I/O queue, for up to `depth` commands at once.
    pub fn open_queue(&mut self, depth: u16) -> Result<Queue, Error> {
        if self.last_queue_id == 0 {
            let plenty = Command::set_feature(feature::NUMBER_OF_QUEUES, 0x007f_007f);
            self.admin.execute(plenty, Data::None)?;
        }
        let (controller_id, queue_id) = (self.identity.controller_id.get(), self.last_queue_id + 1);
        let mut queue = Queue::dial(self.address, &self.options)?;
        queue.connect(&self.subsystem_nqn, &self.options, controller_id, queue_id, depth)?;
        let capsule_bytes = self.identity.command_capsule_size.get() as usize * 16;
        queue.capsule_bytes = capsule_bytes.saturating_sub(size_of::<Command>());
        self.last_queue_id = queue_id;
        Ok(queue)
    }
}

impl Queue {
    /// Sends Connect, and returns the controller's identifier. It authenticates if the target asks
    /// and the host has a key.
    pub fn connect(
        &mut self,
        subsystem_nqn: &str,
        options: &Options,
        controller_id: u16,
        queue_id: u16,
        depth: u16,
    ) -> Result<u16, Error> {
        let connect = Connect {
            format: 0,
            queue_id,
            last_entry: depth,
            no_flow_control: options.no_flow_control,
            keep_alive_ms: if queue_id == 0 { options.keep_alive_ms } else { 0 },
        };
        let data = ConnectData {
            host_id: options.host_id.into_bytes(),
            controller_id: controller_id.into(),
            subsystem_nqn: text::pad(subsystem_nqn, 0),
            host_nqn: text::pad(&options.host_nqn, 0),
            ..ConnectData::default()
        };
        let result = self.execute(connect.into(), Data::Send(data.as_bytes()))?.result;
        if let Some(key) = options.key.as_ref().filter(|_| result & fabrics::AUTHENTICATE != 0) {
            self.authenticate(key, Parties { host_nqn: &options.host_nqn, subsystem_nqn })?;
        }
        Ok((result & 0xffff) as u16)
    }

    /// Reads a property.
    pub fn property(&mut self, offset: u32) -> Result<u64, Error> {
        let mut command = fabrics::command(opcode::fabrics::PROPERTY_GET);
        command.dword10 = u32::from(offset == register::CAPABILITIES).into();
        command.dword11 = offset.into();
        Ok(self.execute(command, Data::None)?.result)
    }

    /// Writes the Controller Configuration property.
    pub fn configure(&mut self, value: u32) -> Result<(), Error> {
        let mut command = fabrics::command(opcode::fabrics::PROPERTY_SET);
        (command.dword11, command.dword12) = (register::CONFIGURATION.into(), value.into());
        self.execute(command, Data::None).map(drop)
    }

    /// Executes a command whose data is a `T`.
    pub fn fetch<T: FromBytes>(&mut self, command: Command) -> Result<T, Error> {
        let bytes = u32::try_from(size_of::<T>()).expect("a layout is small");
        let data = self.execute(command, Data::Receive(bytes))?.data;
        Ok(T::read_from_bytes(&data).expect("a reply is whole"))
    }

    fn authenticate(&mut self, key: &Key, parties: Parties<'_>) -> Result<(), Error> {
        let challenge = self.exchange_messages(&auth::host_negotiate())?;
        let reply = auth::host_reply(&challenge, key, parties).ok_or(Error::Authentication)?;
        let passed = self.exchange_messages(&reply)?[..2] == remora_nvme_spec::auth::kind::SUCCESS1;
        passed.then_some(()).ok_or(Error::Authentication)
    }

    fn exchange_messages(&mut self, message: &[u8]) -> Result<Vec<u8>, Error> {
        use opcode::fabrics::{AUTHENTICATION_RECEIVE, AUTHENTICATION_SEND};
        let bytes = u32::try_from(message.len()).expect("a message is small");
        self.execute(auth::command(AUTHENTICATION_SEND, bytes), Data::Send(message))?;
        Ok(self.execute(auth::command(AUTHENTICATION_RECEIVE, 4096), Data::Receive(4096))?.data)
    }
}

/// One way to reach a subsystem that has namespaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discovered {
    /// The subsystem's name.
    pub nqn: String,
    /// Its IP address.
    pub address: String,
    /// Its TCP port.
    pub port: String,
}

/// Asks the discovery controller at `address` what this host may attach.
pub fn discover(address: SocketAddr, options: &Options) -> Result<Vec<Discovered>, Error> {
    let mut controller = Controller::connect(address, fabrics::DISCOVERY_NQN, options)?;
    let piece = |index: u64| Command::get_log(log::DISCOVERY, 0, index * 1024, 1024);
    let header: log::DiscoveryHeader = controller.admin.fetch(piece(0))?;
    let mut found = Vec::new();
    for index in 1..=header.records.get().min(MAX_DISCOVERY_RECORDS) {
        let entry: log::DiscoveryEntry = controller.admin.fetch(piece(index))?;
        let text = |field: &[u8]| text::unpad(field).unwrap_or_default().to_owned();
        if entry.subsystem_type == log::DiscoveryEntry::NVM_SUBSYSTEM {
            let (nqn, address) = (text(&entry.subsystem_nqn), text(&entry.address));
            found.push(Discovered { nqn, address, port: text(&entry.service) });
        }
    }
    Ok(found)
}
