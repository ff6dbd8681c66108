//! A controller with no connection, on which to test the parts that serve its commands.

use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use remora_block::{Blocks, ByteRange, Operation, RamBlocks, Retention, Volume};
use remora_loop::Simulation;
use remora_nvme_spec::fabrics::DISCOVERY_NQN;
use remora_nvme_spec::{Command, DataPointer, Status};
use remora_pages::{Page, PageMut};
use remora_target::{Hold, Services};
use uuid::Uuid;

use super::lifecycle::{Lifecycle, QueueState};
use super::namespace::Namespace;
use super::plan::{Answer, Plan, Reply, Work};
use crate::access::{Access, subsystem_nqn};
use crate::parse::{Flow, HostBuffer};
use crate::registry::{ConnectRequest, Controller, HostIdentity, RegistryClient};
use crate::resources::Resources;
use crate::server::Target;
use crate::transport::{Path, Profile};

pub const HOST_NQN: &str = "nqn.2014-08.com.example:host";
pub const HOST_ID: Uuid = Uuid::from_bytes([7; 16]);
pub const PROFILE: Profile =
    Profile { kind: 3, capsule_bytes: 0, sgl_support: 0, sgl_identifier: 0 };

pub enum Subsystem {
    Volume,
    Discovery,
}

pub struct Rig {
    pub target: Target,
    pub resources: Rc<Resources>,
    pub volume: Arc<Volume>,
    pub registry: RegistryClient,
    pub controller: Arc<Controller>,
    pub lifecycle: Rc<Lifecycle>,
    pub namespace: Option<Rc<Namespace>>,
}

impl Rig {
    /// Runs `test` on a simulated reactor, with one volume of 1 MiB in blocks of 512 bytes.
    pub fn run(subsystem: Subsystem, test: impl AsyncFnOnce(Self) + 'static) {
        Simulation::new(1, 0).block_on(async { test(Self::connect(subsystem).await).await });
    }

    async fn connect(subsystem: Subsystem) -> Self {
        let (ram, target) = (RamBlocks::default(), Target::new(Services::default()));
        let volume = ram.add("vol0", 1 << 20, 512);
        target.install(&(Rc::new(ram) as Rc<dyn Blocks>));
        target.set_access(Access::Anyone).await;
        let resources = target.resources();
        let registry = RegistryClient::new(resources.registry, Waker::noop().clone());
        let request = ConnectRequest {
            handle: registry.queue().clone(),
            host: HostIdentity { nqn: HOST_NQN.into(), id: HOST_ID },
            peer: path().peer,
            subsystem_nqn: match subsystem {
                Subsystem::Volume => subsystem_nqn(&volume),
                Subsystem::Discovery => DISCOVERY_NQN.into(),
            },
            controller_id: 0,
            queue_id: 0,
        };
        let controller = super::connect::join(&registry, request).await.unwrap();
        let lifecycle = Rc::<Lifecycle>::default();
        lifecycle.enter(QueueState::Ready);
        let hold = Hold::new(resources.blocks.clone(), resources.hold_allowance.clone());
        let attach =
            Namespace::attach(resources.reservations, controller.clone(), lifecycle.clone(), hold);
        let namespace = attach.await.unwrap();
        Self { target, resources, volume, registry, controller, lifecycle, namespace }
    }

    pub fn namespace(&self) -> &Rc<Namespace> {
        self.namespace.as_ref().unwrap()
    }

    /// Fills the volume's first page with `byte`.
    pub async fn fill(&self, byte: u8) {
        let (write, range) = (Operation::Write(Retention::Normal), ByteRange::new(0, 4096));
        self.namespace().request(write, range, vec![page(&[byte; 4096])], 0).await.unwrap();
    }

    /// The first byte of each of the volume's first eight blocks.
    pub async fn first_bytes(&self) -> [u8; 8] {
        let (read, range) = (Operation::Read(Retention::Normal), ByteRange::new(0, 4096));
        let pages = self.namespace().request(read, range, Vec::new(), 0).await.unwrap().pages;
        std::array::from_fn(|block| pages[0][block * 512])
    }
}

pub fn path() -> Path {
    Path { peer: ([127, 0, 0, 1], 1).into(), host: "::1".into(), port: 4420 }
}

pub fn to_host(bytes: u32) -> HostBuffer {
    HostBuffer { flow: Flow::ToHost, bytes }
}

pub fn with_data(command: Command, bytes: u32) -> Command {
    Command { data: DataPointer::sgl(DataPointer::TRANSPORT, bytes), ..command }
}

pub fn status(answer: Answer) -> Status {
    answer.unwrap_or_else(Reply::from).status
}

/// Carries out a plan that is not a block request, with up to a page of `data` from the host.
pub async fn carry_out(plan: Result<Plan, Status>, data: &[u8]) -> Reply {
    match plan.unwrap_or_else(Plan::answer).work {
        Work::Task(start) => start(vec![page(data)]).await.expect("no reset took it away"),
        Work::Answer(status) => status.into(),
        Work::Block(operation) => panic!("{operation:?} is for the queue pair"),
    }
}

fn page(data: &[u8]) -> Page {
    let mut page = PageMut::zeroed();
    page[..data.len()].copy_from_slice(data);
    page.freeze()
}
