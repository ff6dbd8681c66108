//! Connect (Base, 6.3): checks a connect request, and has the registry give the queue a controller.

use std::mem::offset_of;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use remora_loop as reactor;
use remora_nvme_spec::fabrics::{self, Connect, ConnectData, MAX_NQN_BYTES};
use remora_nvme_spec::{Status, text};
use uuid::Uuid;
use zerocopy::FromBytes;

use super::plan::{Reply, require};
use crate::limits;
use crate::registry::{
    ConnectRequest, Controller, HostIdentity, QueueHandle, Refusal, RegistryClient,
};

/// The offsets of QID and SQSIZE in the command.
const QUEUE_ID_OFFSET: usize = 42;
const QUEUE_SIZE_OFFSET: usize = 44;
/// IATTR: the offset of an invalid parameter is in the data.
const IN_DATA: usize = 1 << 16;

/// A host that reopens a queue may be heard before its old connection is seen to have closed.
const DUPLICATE_PAUSE: Duration = Duration::from_millis(10);
const DUPLICATE_PAUSES: usize = 20;

/// What Connect says of a queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueShape {
    pub id: u16,
    pub entries: u16,
    pub no_flow_control: bool,
}

impl Default for QueueShape {
    /// Before Connect: enough entries to tell a hasty host what it did wrong.
    fn default() -> Self {
        Self { id: 0, entries: 8, no_flow_control: false }
    }
}

impl From<Connect> for QueueShape {
    fn from(Connect { queue_id, last_entry, no_flow_control, .. }: Connect) -> Self {
        Self { id: queue_id, entries: last_entry + 1, no_flow_control }
    }
}

fn invalid(offset: usize) -> Reply {
    Reply { result: offset as u64, ..Status::CONNECT_INVALID_PARAMETERS.into() }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Host => Status::CONNECT_INVALID_HOST.into(),
            Refusal::Down | Refusal::MaybeDown => Status::CONNECT_CONTROLLER_BUSY.into(),
            // The volume's array may yet be moved here, and Linux gives up for good at do-not-retry.
            Refusal::Subsystem => {
                retryable(invalid(IN_DATA | offset_of!(ConnectData, subsystem_nqn)))
            }
            Refusal::Controller => {
                retryable(invalid(IN_DATA | offset_of!(ConnectData, controller_id)))
            }
            Refusal::Disabled | Refusal::Duplicate => Status::SEQUENCE_ERROR.into(),
        }
    }
}

fn retryable(reply: Reply) -> Reply {
    Reply { status: reply.status.retryable(), ..reply }
}

/// Checks a Connect and its data. An error names the parameter at fault.
pub(super) fn request(
    connect: Connect,
    data: &[u8],
    handle: Arc<QueueHandle>,
    peer: SocketAddr,
) -> Result<ConnectRequest, Reply> {
    require(connect.format == 0, Status::CONNECT_INCOMPATIBLE_FORMAT)?;
    let data = ConnectData::ref_from_bytes(data).or(Err(Status::SGL_LENGTH_INVALID))?;
    // The form of a name is not checked: SPDK's load generator gives an empty one.
    let is_text = |name: &&str| name.len() <= MAX_NQN_BYTES && !name.contains(char::is_control);
    let name = |field, offset| text::unpad(field).filter(is_text).ok_or(invalid(IN_DATA | offset));
    let subsystem_nqn = name(&data.subsystem_nqn, offset_of!(ConnectData, subsystem_nqn))?;
    let host_nqn = name(&data.host_nqn, offset_of!(ConnectData, host_nqn))?;
    let last_queue = if subsystem_nqn == fabrics::DISCOVERY_NQN { 0 } else { limits::IO_QUEUES };
    if connect.queue_id > last_queue {
        return Err(invalid(QUEUE_ID_OFFSET));
    }
    if !(1..limits::QUEUE_ENTRIES).contains(&connect.last_entry) {
        return Err(invalid(QUEUE_SIZE_OFFSET));
    }
    if connect.queue_id == 0 && data.controller_id != fabrics::ANY_CONTROLLER {
        return Err(invalid(IN_DATA | offset_of!(ConnectData, controller_id)));
    }
    // Hosts that give no identifier must not count as one in reservations.
    let id = match Uuid::from_bytes(data.host_id) {
        id if id.is_nil() => Uuid::new_v5(&Uuid::nil(), host_nqn.as_bytes()),
        id => id,
    };
    Ok(ConnectRequest {
        handle,
        host: HostIdentity { nqn: host_nqn.into(), id },
        peer,
        subsystem_nqn: subsystem_nqn.into(),
        controller_id: data.controller_id.get(),
        queue_id: connect.queue_id,
    })
}

/// Gives the queue its controller, or tells the operator why not.
pub(super) async fn join(
    registry: &RegistryClient,
    request: ConnectRequest,
) -> Result<Arc<Controller>, Refusal> {
    let joined = try_to_join(registry, &request).await;
    if let Err(refusal) = joined {
        registry.ask(move |registry, _| registry.report(&request, refusal)).await;
    }
    joined
}

async fn try_to_join(
    registry: &RegistryClient,
    request: &ConnectRequest,
) -> Result<Arc<Controller>, Refusal> {
    for _ in 0..DUPLICATE_PAUSES {
        let request = request.clone();
        match registry.ask(move |registry, _| registry.join(&request)).await {
            Err(Refusal::Duplicate) => reactor::sleep(DUPLICATE_PAUSE).await,
            answer => return answer,
        }
    }
    Err(Refusal::Duplicate)
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use zerocopy::IntoBytes;

    use super::*;

    /// The Host Identifier that results, or the offset at fault.
    fn check(queue_id: u16, last_entry: u16, subsystem: &str, host: &str) -> Result<Uuid, u64> {
        let connect =
            Connect { format: 0, queue_id, last_entry, no_flow_control: false, keep_alive_ms: 0 };
        let data = ConnectData {
            controller_id: fabrics::ANY_CONTROLLER.into(),
            subsystem_nqn: text::pad(subsystem, 0),
            host_nqn: text::pad(host, 0),
            ..ConnectData::default()
        };
        let handle = QueueHandle::new(Waker::noop().clone()).into();
        let request = request(connect, data.as_bytes(), handle, ([127, 0, 0, 1], 1).into());
        request.map(|it| it.host.id).map_err(|reply| reply.result)
    }

    #[test]
    fn a_bad_parameter_is_named_by_its_offset() {
        assert_eq!(check(1, 31, fabrics::DISCOVERY_NQN, "a"), Err(42));
        assert_eq!(check(0, 0, "s", "a"), Err(44));
        assert_eq!(check(0, u16::MAX, "s", "a"), Err(44));
        assert_eq!(check(0, 31, "s", "a\n"), Err(0x1_0200));
    }

    #[test]
    fn hosts_without_an_identifier_are_told_apart_by_name() {
        let [first, again, other] = ["a", "a", "b"].map(|host| check(0, 31, "s", host).unwrap());
        assert!(first == again && first != other);
    }
}
