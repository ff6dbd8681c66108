//! Sends each command of one queue to the part that serves it, as far as its host has come.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Operation, VolumeId};
use remora_nvme_spec::fabrics::{self, Connect};
use remora_nvme_spec::{Command, Fuse, Status};
use remora_target::Hold;

use super::admin::AdminQueue;
use super::authentication::Authentication;
use super::connect::{self, QueueShape};
use super::io::IoQueue;
use super::lifecycle::{Lifecycle, QueueState};
use super::namespace::Namespace;
use super::plan::{Answer, Plan, Reply, require};
use crate::parse::{AdminCommand, FabricsCommand, HostBuffer};
use crate::registry::{Controller, RegistryClient, Signal, Signals};
use crate::resources::Resources;
use crate::transport::{Path, Profile};

pub(crate) struct Dispatcher {
    resources: Rc<Resources>,
    registry: RegistryClient,
    hold: Hold,
    path: Path,
    transport: Profile,
    lifecycle: Rc<Lifecycle>,
    connected: OnceCell<Connected>,
    /// A change was signalled during Connect, before there were events to record it in.
    has_missed_change: Cell<bool>,
}

/// What Connect makes of a queue.
struct Connected {
    shape: QueueShape,
    controller: Arc<Controller>,
    authentication: Authentication,
    role: Role,
}

enum Role {
    Admin(Rc<AdminQueue>),
    Io(Rc<IoQueue>),
}

impl Dispatcher {
    pub fn new(
        resources: Rc<Resources>,
        registry: RegistryClient,
        hold: Hold,
        path: Path,
        transport: Profile,
    ) -> Self {
        let (lifecycle, connected, has_missed_change) = Default::default();
        Self { resources, registry, hold, path, transport, lifecycle, connected, has_missed_change }
    }

    /// Decides on a command that `capsule_bytes` of data follow. Call it in the order of arrival.
    #[inline]
    pub fn plan(self: &Rc<Self>, entry: &Command, capsule_bytes: u32) -> Plan {
        let plan = match self.io() {
            Some(io) if self.lifecycle.is_ready() && entry.fabrics_type().is_none() => {
                io.plan(entry)
            }
            _ => self.plan_control(entry),
        };
        let check = |plan: &Plan| plan.check_data(&entry.data, capsule_bytes, &self.transport);
        plan.and_then(|plan| check(&plan).map(|()| plan)).unwrap_or_else(Plan::answer)
    }

    fn plan_control(self: &Rc<Self>, entry: &Command) -> Result<Plan, Status> {
        use FabricsCommand::*;
        self.io().inspect(|io| io.break_fused_pair());
        require(entry.fuse() == Fuse::No, Status::INVALID_FIELD)?;
        let (dispatcher, buffer) = (self.clone(), HostBuffer::of(entry));
        match (self.lifecycle.state(), FabricsCommand::parse(entry), self.admin().cloned()) {
            (QueueState::New, Some(Connect(connect)), _) => {
                Plan::with_bytes(buffer, async move |data| dispatcher.connect(connect, &data).await)
            }
            (QueueState::New | QueueState::Connecting, ..) | (_, Some(Connect(_)), _) => {
                Err(Status::SEQUENCE_ERROR)
            }
            (QueueState::Refused, ..) => Err(Status::AUTHENTICATION_REQUIRED),
            (_, Some(AuthenticationSend(command)), _) => {
                Plan::with_bytes(buffer, async move |message| {
                    let worker = &dispatcher.resources.key_exchanges;
                    dispatcher
                        .connected()
                        .authentication
                        .send(command, buffer, message, worker)
                        .await
                })
            }
            (_, Some(AuthenticationReceive(command)), _) => {
                Plan::with_bytes(buffer, async move |_| {
                    dispatcher.connected().authentication.receive(command, buffer)
                })
            }
            (QueueState::Authenticating, ..) => Err(Status::AUTHENTICATION_REQUIRED),
            (_, Some(PropertyGet(property)), Some(admin)) => {
                Plan::with_bytes(buffer, async move |_| admin.get_property(property))
            }
            (_, Some(PropertySet(property, value)), Some(admin)) => {
                Plan::with_bytes(buffer, async move |_| admin.set_property(property, value).await)
            }
            (_, None, Some(admin)) => admin.plan(AdminCommand::parse(entry), buffer),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    async fn connect(&self, command: Connect, data: &[u8]) -> Answer {
        require(self.lifecycle.state() == QueueState::New, Status::SEQUENCE_ERROR)?;
        let queue = self.registry.queue().clone();
        let request = match connect::request(command, data, queue, self.path.peer) {
            Ok(request) => request,
            Err(reply) => return Ok(reply),
        };
        self.lifecycle.enter(QueueState::Connecting);
        let controller = match connect::join(&self.registry, request).await {
            Ok(controller) => controller,
            Err(refusal) => {
                self.lifecycle.enter(QueueState::New);
                return Ok(refusal.into());
            }
        };
        let (id, authenticates) = (u64::from(controller.id), controller.authenticates);
        let connected = self.assemble(command.into(), controller).await?;
        assert!(self.connected.set(connected).is_ok(), "a queue connects once");
        if let Some(admin) = self.admin() {
            if self.has_missed_change.take() {
                admin.events().record_change();
            }
            admin.keep_alive().set_timeout(command.keep_alive_ms).await;
        }
        let (state, result) = if authenticates {
            (QueueState::Authenticating, id | fabrics::AUTHENTICATE)
        } else {
            (QueueState::Ready, id)
        };
        self.lifecycle.enter(state);
        Ok(Reply::value(result))
    }

    /// Makes the parts that serve a queue which has joined `controller`.
    async fn assemble(
        &self,
        shape: QueueShape,
        controller: Arc<Controller>,
    ) -> Result<Connected, Status> {
        let (lifecycle, hold) = (self.lifecycle.clone(), self.hold.clone());
        let attach =
            Namespace::attach(self.resources.reservations, controller.clone(), lifecycle, hold);
        let namespace = attach.await.map_err(|error| {
            let reason = format!("the reservations cannot be read: {error}");
            self.registry.tell(|registry, queue| registry.report_late(queue, reason));
            Status::CONNECT_CONTROLLER_BUSY
        })?;
        let role = if shape.id == 0 {
            let (registry, path) = (self.registry.clone(), self.path.clone());
            let (controller, resources) = (controller.clone(), &self.resources);
            let admin =
                AdminQueue::new(registry, controller, namespace, resources, path, self.transport);
            Role::Admin(admin.into())
        } else {
            let namespace = namespace.expect("a discovery controller has no I/O queues");
            Role::Io(IoQueue::new(self.registry.clone(), namespace, &controller.host.nqn).into())
        };
        let authentication =
            Authentication::new(self.registry.clone(), controller.clone(), self.lifecycle.clone());
        Ok(Connected { shape, controller, authentication, role })
    }

    #[inline]
    pub fn shape(&self) -> QueueShape {
        self.connected.get().map_or_else(QueueShape::default, |queue| queue.shape)
    }

    #[inline]
    pub fn serves_io(&self) -> bool {
        self.lifecycle.is_ready() && self.io().is_some()
    }

    #[inline]
    pub fn is_admin_queue(&self) -> bool {
        self.admin().is_some()
    }

    /// Call it only after Connect.
    pub fn host_nqn(&self) -> &str {
        &self.connected().controller.host.nqn
    }

    /// Call it only on an I/O queue, as the next two.
    pub fn volume(&self) -> VolumeId {
        self.namespace().volume().id
    }

    /// Whether changes to the volume must wait.
    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.namespace().is_fenced()
    }

    /// See [`Namespace::permit`].
    #[inline]
    pub fn permit(&self, operation: Operation, aborts: u64) -> Result<VolumeId, Status> {
        self.namespace().permit(operation, aborts)
    }

    /// How often the host of an I/O queue has been pre-empted with abort.
    #[inline]
    pub fn aborts(&self) -> u64 {
        self.io().map_or(0, |io| io.namespace().reservations().aborts())
    }

    pub fn handle_signals(&self, signals: Signals) {
        match self.connected.get().map(|queue| &queue.role) {
            Some(Role::Io(io)) if signals.has(Signal::Unfenced) => io.namespace().wake_fenced(),
            Some(Role::Admin(admin)) if signals.has(Signal::Changed) => {
                admin.events().record_change();
            }
            None if signals.has(Signal::Changed) => self.has_missed_change.set(true),
            _ => {}
        }
    }

    /// Lets a second pass. An error is what the host has failed to do.
    pub fn tick(&self) -> Result<(), &'static str> {
        self.lifecycle.tick()?;
        let admin = self.admin().filter(|_| self.lifecycle.is_ready());
        admin.map_or(Ok(()), |admin| admin.keep_alive().tick())
    }

    /// Tells the registry that the connection has ended. Its tasks submit nothing more.
    pub fn leave(&self) {
        self.lifecycle.enter(QueueState::Refused);
        if let Some(io) = self.io() {
            io.break_fused_pair();
            io.namespace().wake_fenced();
        }
        self.hold.end();
        self.registry.tell(|registry, queue| registry.leave(queue));
    }

    #[inline]
    fn io(&self) -> Option<&Rc<IoQueue>> {
        let Role::Io(io) = &self.connected.get()?.role else { return None };
        Some(io)
    }

    #[inline]
    fn admin(&self) -> Option<&Rc<AdminQueue>> {
        let Role::Admin(admin) = &self.connected.get()?.role else { return None };
        Some(admin)
    }

    #[inline]
    fn namespace(&self) -> &Namespace {
        self.io().expect("only an I/O queue makes block requests").namespace()
    }

    fn connected(&self) -> &Connected {
        self.connected.get().expect("only Connect runs before the queue is connected")
    }
}
