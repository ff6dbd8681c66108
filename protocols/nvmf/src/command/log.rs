//! Get Log Page.

use std::net::Ipv6Addr;
use std::rc::Rc;
use std::sync::Arc;

use remora_block::{Blocks, Volume};
use remora_nvme_spec::log::{self, DiscoveryEntry, DiscoveryHeader, Smart};
use remora_nvme_spec::{Status, fabrics, text};
use zerocopy::IntoBytes;

use super::events::Events;
use super::namespace::{NAMESPACE, require_named_or_all};
use super::plan::{Answer, Reply, require};
use super::{identify, temperature};
use crate::access::subsystem_nqn;
use crate::limits;
use crate::parse::{HostBuffer, LogPage};
use crate::registry::{Controller, RegistryClient};
use crate::transport::{Path, Profile};

const RECORD_BYTES: usize = size_of::<DiscoveryEntry>();
/// TREQ: flow control can be turned off. Nothing is said of a secure channel, since libnvme 1.3
/// takes "not required" as a reason to ask for TLS.
const REQUIREMENTS: u8 = 0b100;

/// One controller's log pages.
pub(super) struct Logs {
    registry: RegistryClient,
    controller: Arc<Controller>,
    events: Rc<Events>,
    blocks: Rc<dyn Blocks>,
    path: Path,
    transport: Profile,
}

impl Logs {
    pub fn new(
        registry: RegistryClient,
        controller: Arc<Controller>,
        events: Rc<Events>,
        blocks: Rc<dyn Blocks>,
        path: Path,
        transport: Profile,
    ) -> Self {
        Self { registry, controller, events, blocks, path, transport }
    }

    pub async fn get(&self, command: LogPage, buffer: HostBuffer) -> Answer {
        buffer.require_length(command.bytes)?;
        let offset = usize::try_from(command.offset).or(Err(Status::INVALID_FIELD))?;
        require(offset.is_multiple_of(4), Status::INVALID_FIELD)?;
        let retain = command.retains_event;
        let page = match (command.id, &self.controller.volume) {
            (log::DISCOVERY, None) => {
                self.events.read_change(retain);
                return self.discovery_log(offset, buffer.bytes as usize).await;
            }
            // No completion ever says that there is more to read of its error.
            (log::ERROR_INFORMATION, Some(_)) => vec![0; 64],
            (log::SMART, Some(volume)) => {
                if command.namespace != 0 {
                    require_named_or_all(command.namespace)?;
                }
                self.smart(volume).await.as_bytes().to_vec()
            }
            (log::FIRMWARE_SLOTS, Some(_)) => {
                let active_slot = 1u64.to_le_bytes();
                [&active_slot[..], &text::pad::<8>(identify::FIRMWARE, b' '), &[0; 496]].concat()
            }
            (log::CHANGED_NAMESPACES, Some(_)) => {
                let first = if self.events.read_change(retain) { NAMESPACE } else { 0 };
                [&first.to_le_bytes()[..], &[0; 4092]].concat()
            }
            (log::RESERVATION_NOTIFICATION, Some(_)) => {
                self.events.read_notification(retain).as_bytes().to_vec()
            }
            _ => return Err(Status::INVALID_LOG_PAGE),
        };
        page.get(offset..).map(Reply::data).ok_or(Status::INVALID_FIELD)
    }

    async fn smart(&self, volume: &Volume) -> Smart {
        let counters = self.blocks.counters(volume.id).await;
        let wide = |count: u64| u128::from(count).into();
        Smart {
            kelvin: temperature::NOMINAL_KELVIN.into(),
            available_spare: 100,
            data_units_read: wide(counters.bytes_read.div_ceil(Smart::DATA_UNIT_BYTES)),
            data_units_written: wide(counters.bytes_written.div_ceil(Smart::DATA_UNIT_BYTES)),
            host_reads: wide(counters.reads),
            host_writes: wide(counters.writes),
            power_on_hours: wide(remora_loop::now().since_start().as_secs() / 3600),
            media_errors: wide(counters.medium_errors),
            ..Smart::default()
        }
    }

    /// Hosts read this log in small pieces, so only the records in the piece are made.
    async fn discovery_log(&self, offset: usize, bytes: usize) -> Answer {
        let host_nqn = self.controller.host.nqn.clone();
        let (generation, volumes) =
            self.registry.ask(move |registry, _| registry.discover(&host_nqn)).await;
        require(offset <= (1 + volumes.len()) * RECORD_BYTES, Status::INVALID_FIELD)?;
        let (generation, records) = (generation.into(), (volumes.len() as u64).into());
        let header = DiscoveryHeader { generation, records, ..DiscoveryHeader::default() };
        let mut piece = Vec::new();
        for index in offset / RECORD_BYTES..(offset + bytes).div_ceil(RECORD_BYTES) {
            match index.checked_sub(1).map(|index| volumes.get(index)) {
                None => piece.extend(header.as_bytes()),
                Some(Some(volume)) => piece.extend(self.discovery_entry(volume).as_bytes()),
                Some(None) => break,
            }
        }
        Ok(Reply::data(&piece[offset % RECORD_BYTES..]))
    }

    /// The way to `volume` that the host has already found to work.
    fn discovery_entry(&self, volume: &Volume) -> DiscoveryEntry {
        DiscoveryEntry {
            transport: self.transport.kind,
            address_family: if self.path.host.parse::<Ipv6Addr>().is_ok() { 2 } else { 1 },
            subsystem_type: DiscoveryEntry::NVM_SUBSYSTEM,
            requirements: REQUIREMENTS,
            port_id: self.path.port.into(),
            controller_id: fabrics::ANY_CONTROLLER.into(),
            max_admin_queue_size: limits::QUEUE_ENTRIES.into(),
            service: text::pad(&self.path.port.to_string(), b' '),
            subsystem_nqn: text::pad(&subsystem_nqn(volume), 0),
            address: text::pad(&self.path.host, b' '),
            ..DiscoveryEntry::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromBytes;

    use super::*;
    use crate::command::rig::{PROFILE, Rig, Subsystem, path, to_host};

    fn logs(rig: &Rig) -> Logs {
        let (events, blocks) = (Events::new(rig.namespace.clone()), rig.resources.blocks.clone());
        Logs::new(
            rig.registry.clone(),
            rig.controller.clone(),
            events.into(),
            blocks,
            path(),
            PROFILE,
        )
    }

    fn page(id: u8, offset: u64, bytes: u64) -> LogPage {
        LogPage { namespace: 0, id, retains_event: false, offset, bytes }
    }

    async fn read(logs: &Logs, page: LogPage) -> Result<Vec<u8>, Status> {
        logs.get(page, to_host(page.bytes.try_into().unwrap())).await.map(|reply| reply.data)
    }

    #[test]
    fn any_piece_of_the_discovery_log_is_that_piece_of_the_whole() {
        Rig::run(Subsystem::Discovery, async |rig| {
            let logs = logs(&rig);
            let whole = read(&logs, page(log::DISCOVERY, 0, 4096)).await.unwrap();
            assert_eq!(whole[8..16], 1u64.to_le_bytes());
            let entry = DiscoveryEntry::read_from_bytes(&whole[1024..]).unwrap();
            assert_eq!(text::unpad(&entry.subsystem_nqn), Some(&*subsystem_nqn(&rig.volume)));
            assert_eq!((entry.address_family, entry.port_id.get()), (2, 4420));
            for offset in [4, 1020, 1024, 1280] {
                let piece = read(&logs, page(log::DISCOVERY, offset as u64, 512)).await.unwrap();
                assert_eq!(piece[..512], whole[offset..offset + 512]);
            }
            for offset in [2, 2052] {
                let piece = read(&logs, page(log::DISCOVERY, offset, 4)).await;
                assert_eq!(piece, Err(Status::INVALID_FIELD));
            }
            assert_eq!(read(&logs, page(log::SMART, 0, 512)).await, Err(Status::INVALID_LOG_PAGE));
        });
    }

    #[test]
    fn a_changed_namespace_is_listed_until_it_is_read_without_retaining() {
        Rig::run(Subsystem::Volume, async |rig| {
            let logs = logs(&rig);
            logs.events.record_change();
            for (retains_event, first) in [(true, 1), (false, 1), (false, 0)] {
                let page = LogPage { retains_event, ..page(log::CHANGED_NAMESPACES, 0, 4096) };
                assert_eq!(read(&logs, page).await.unwrap()[..4], [first, 0, 0, 0]);
            }
            let discovery = read(&logs, page(log::DISCOVERY, 0, 1024)).await;
            assert_eq!(discovery, Err(Status::INVALID_LOG_PAGE));
        });
    }
}
