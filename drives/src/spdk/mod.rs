//! Drives through SPDK's NVMe driver: local ones on PCIe, and remote ones over fabrics.

mod lease;
mod local;
mod target;

use std::sync::Arc;
use std::task::{Poll, ready};

use lease::Lease;
use remora_bindings::{self as bindings, Environment, Host, Namespace, QueuePair};
use remora_nvme_spec::Status;
use remora_nvme_spec::identify::{self, select};
use remora_nvme_spec::log::{SMART, Smart};
use target::Target;
use uuid::Uuid;
use zerocopy::FromBytes;

use crate::access::Access;
use crate::claim::{self, Claim};
use crate::drive::Drive;
use crate::error::Problem;
use crate::nvme::{self, Controller, Identity, Lost, PAIR_DEPTH, Pair, Part, Request, Trouble};
use crate::patience::patiently;
use crate::pci::PciAddress;

pub(crate) fn open(
    name: &str,
    transport_id: &str,
    access: Access,
) -> Result<Arc<dyn Drive>, Problem> {
    let target: Target = transport_id.parse()?;
    let (connection, claim) = match target.pci_address {
        Some(address) => {
            let claim = Claim::take(claim::Identity::Pci(address), name)?;
            nvme::wait_for_release(name);
            (patiently(|| local::connect(address, || Connection::open(&target)))?, claim)
        }
        None => {
            let mut connection = Connection::open(&target)?;
            let claim = Claim::take(connection.remote_identity(&target), name)?;
            // An earlier open that is still resetting could take the reservation back.
            nvme::wait_for_release(name);
            if target.reserves {
                connection.reserve(None)?;
            }
            (connection, claim)
        }
    };
    let identity = connection.identity.clone();
    let controller = SpdkController { target, connection, halted_key: None };
    nvme::start(name, "spdk", controller, identity, access, claim)
}

/// Where the drive is, if it is local. It finds the mistakes that show without connecting.
pub(crate) fn pci_address(transport_id: &str) -> Result<Option<PciAddress>, Problem> {
    Ok(transport_id.parse::<Target>()?.pci_address)
}

impl From<bindings::Error> for Problem {
    fn from(error: bindings::Error) -> Self {
        match error {
            bindings::Error::Connect(_) | bindings::Error::Lost => Self::Absent(error.to_string()),
            bindings::Error::AlreadyConnected => Self::Busy(
                "another connection of this process; give each member its own `hostnqn`".to_owned(),
            ),
            // That is a mistake in `ns`.
            bindings::Error::Refused(status) if status.is(Status::INVALID_NAMESPACE) => {
                Self::unusable(error)
            }
            bindings::Error::Refused(_) => Self::Broken(error.to_string()),
            _ => Self::unusable(error),
        }
    }
}

/// One association with a controller.
struct Connection {
    lease: Option<Lease<QueuePair<Part>>>,
    controller: bindings::Controller,
    namespace: Namespace,
    identity: Identity,
}

impl Connection {
    /// Each connection is a new host, so that taking over fences off our own earlier ones too.
    fn open(target: &Target) -> Result<Self, Problem> {
        let id = Uuid::new_v4();
        let nqn = target.host_nqn.clone();
        let nqn = nqn.unwrap_or_else(|| format!("nqn.2014-08.org.nvmexpress:uuid:{id}"));
        let host = Host { nqn, id: id.into_bytes() };
        let mut controller =
            bindings::Controller::connect(Environment::get()?, &target.transport_id, &host)?;
        let (namespace, identity) = identify(&mut controller, target.namespace)?;
        Ok(Self { lease: None, controller, namespace, identity })
    }

    fn remote_identity(&self, target: &Target) -> claim::Identity {
        claim::Identity::Remote(match self.namespace.facts().nguid {
            nguid if nguid != [0; 16] => Uuid::from_bytes(nguid).to_string(),
            _ => format!("{} ns:{}", target.transport_id, self.namespace.id()),
        })
    }

    /// Takes the namespace for this node: from anyone who is gone, or from our `former_key` alone.
    fn reserve(&mut self, former_key: Option<u64>) -> Result<(), Problem> {
        if self.namespace.facts().reservation_capabilities & lease::SUPPORTS_EXCLUSIVE_ACCESS == 0 {
            return Err(Problem::unusable(
                "its target has no NVMe reservations, so a second node could not be kept off it; \
                 enable them, or add `reserve:no` if only this node can reach it",
            ));
        }
        let pair = self.controller.queue_pair(&self.namespace, 1)?;
        let lease = self.lease.insert(Lease::new(pair));
        match former_key {
            Some(key) => lease.resume(key),
            None => lease.acquire(),
        }
    }
}

fn identify(
    controller: &mut bindings::Controller,
    wanted: Option<u32>,
) -> Result<(Namespace, Identity), Problem> {
    let facts = controller.identify(select::CONTROLLER, 0)?;
    let facts = identify::Controller::ref_from_bytes(&facts).expect("one page");
    let deallocate_blocks = nvme::max_deallocate_blocks(facts, || {
        let bytes = controller.identify(select::COMMAND_SET_CONTROLLER, 0).ok()?;
        Some(FromBytes::read_from_prefix(&bytes).expect("one page").0)
    });
    let id = match wanted {
        Some(id) => id,
        None => nvme::first_namespace(&controller.identify(select::ACTIVE_NAMESPACES, 0)?)?,
    };
    let namespace = controller.namespace(id)?;
    let transfer_pages = controller.max_transfer_pages();
    let identity = Identity::new(facts, id, namespace.facts(), transfer_pages, deallocate_blocks)?;
    Ok((namespace, identity))
}

struct SpdkController {
    target: Target,
    connection: Connection,
    /// The reservation key that we held when the connection was halted.
    halted_key: Option<u64>,
}

impl SpdkController {
    /// Only a reservation that is still ours shows that the target has not lost its cache.
    fn reconnect(&mut self) -> Result<Connection, Problem> {
        let key = self.halted_key.ok_or_else(|| Problem::Absent("it may have restarted".into()))?;
        let mut connection = Connection::open(&self.target)?;
        connection.reserve(Some(key))?;
        Ok(connection)
    }
}

impl Controller for SpdkController {
    type Pair = QueuePair<Part>;

    fn max_pairs(&self) -> usize {
        let Connection { controller, lease, .. } = &self.connection;
        controller.max_queue_pairs().saturating_sub(lease.is_some().into())
    }

    fn create_pair(&mut self) -> Result<Self::Pair, Problem> {
        let Connection { controller, namespace, .. } = &mut self.connection;
        Ok(controller.queue_pair(namespace, PAIR_DEPTH)?)
    }

    fn map_pages(&mut self) -> Result<usize, Problem> {
        match self.target.is_tcp {
            true => Ok(usize::MAX),
            false => Ok(Environment::get()?.register_pages()?),
        }
    }

    fn poll_smart_log(&mut self) -> Poll<Option<Smart>> {
        let answer = self.connection.controller.poll_log_page(SMART, 512);
        answer.map(|bytes| Smart::read_from_bytes(&bytes.ok()?).ok())
    }

    fn poll_pages(&mut self) -> Poll<u64> {
        let Connection { controller, identity, .. } = &mut self.connection;
        if let Ok(bytes) = ready!(controller.poll_identify(select::NAMESPACE, identity.namespace)) {
            identity.grow(identify::Namespace::ref_from_bytes(&bytes).expect("one page"));
        }
        Poll::Ready(identity.pages())
    }

    fn tend(&mut self) -> Result<(), Trouble> {
        if self.connection.controller.is_removed() {
            return Err(Trouble::Removed);
        }
        self.connection.controller.tend().map_err(|_| Trouble::Broken)?;
        self.connection.lease.as_mut().map_or(Ok(()), Lease::keep)
    }

    fn halt(&mut self, mut pairs: Vec<Self::Pair>) -> Vec<Vec<Request>> {
        let count = pairs.len();
        if let Some((pair, key)) = self.connection.lease.take().map(Lease::dissolve) {
            pairs.push(pair);
            self.halted_key = Some(key);
        }
        let unfinished = self.connection.controller.halt(pairs).into_iter().take(count);
        unfinished.map(|requests| requests.into_iter().map(ours).collect()).collect()
    }

    fn restart(&mut self) -> Result<(), Problem> {
        let before = self.connection.identity.clone();
        if self.target.pci_address.is_some() {
            let Connection { controller, namespace, identity, .. } = &mut self.connection;
            controller.restart()?;
            (*namespace, *identity) = identify(controller, Some(before.namespace))?;
        } else {
            self.connection = self.reconnect()?;
        }
        before.check_unchanged(&self.connection.identity)
    }

    fn close(self, pairs: Vec<Self::Pair>) {
        drop(pairs);
        if let Some(lease) = self.connection.lease {
            lease.release();
        }
    }
}

impl Pair for QueuePair<Part> {
    fn has_room(&self) -> bool {
        self.room() > 0
    }

    fn is_idle(&self) -> bool {
        self.is_idle()
    }

    fn submit(&mut self, Request { command, source, sink, part }: Request) {
        self.submit(bindings::Request { command, source, sink, tag: part });
    }

    fn poll(&mut self, mut on_end: impl FnMut(Request, Status)) -> Result<(), Lost> {
        self.poll(|request, status| on_end(ours(request), status)).map_err(|_| Lost)
    }
}

fn ours(bindings::Request { command, source, sink, tag }: bindings::Request<Part>) -> Request {
    Request { command, source, sink, part: tag }
}
