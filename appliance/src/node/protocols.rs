//! The two protocols, each told in its own terms what the configuration says.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;

use remora_block::{Blocks, VolumeId};
use remora_cache::CacheHandle;
use remora_iscsi as iscsi;
use remora_loop as reactor;
use remora_nvmf::{self as nvmf, Grant, Services};
use remora_pages::PAGE_SIZE;

use crate::config::{Advertised, Config, Host, Protocol};
use crate::error::{Result, failed_to};
use crate::ports::Port;
use crate::status::ProtocolStatus;

/// The protocols' ports: taken before anything else is done, and opened last.
pub struct Ports {
    nvme: Vec<Port>,
    iscsi: Vec<Port>,
}

/// Where each protocol listens.
#[derive(Clone, Default)]
pub struct Listening {
    pub nvme: ProtocolStatus,
    pub iscsi: ProtocolStatus,
}

impl Ports {
    pub fn claim(config: &Config) -> Result<Self> {
        let claim = |protocol: &Option<Protocol>| {
            let addresses = protocol.iter().flat_map(|protocol| &protocol.listen);
            addresses.map(|address| Port::claim(config, address)).collect::<Result<_>>()
        };
        Ok(Self { nvme: claim(&config.nvme)?, iscsi: claim(&config.iscsi)? })
    }

    pub(super) async fn open(self, targets: Targets, config: &Config) -> Result<Listening> {
        let mut listening = Listening::default();
        for port in self.nvme {
            let listener = open(port, &mut listening.nvme)?.0;
            let advertise = advertised(&config.nvme)
                .map(|Advertised { ip, port }| nvmf::Advertise { host: ip.to_string(), port });
            targets.nvme.listen(listener, advertise).await.map_err(failed_to("serve NVMe/TCP"))?;
        }
        for port in self.iscsi {
            let (listener, own) = open(port, &mut listening.iscsi)?;
            let portal = advertised(&config.iscsi)
                .map(|it| SocketAddr::new(it.ip, it.port.unwrap_or(own.port())).to_string());
            targets.iscsi.listen(listener, portal).map_err(failed_to("serve iSCSI"))?;
        }
        Ok(listening)
    }
}

fn advertised(protocol: &Option<Protocol>) -> Option<Advertised> {
    protocol.as_ref()?.advertise
}

fn open(port: Port, status: &mut ProtocolStatus) -> Result<(TcpListener, SocketAddr)> {
    let listener = port.open()?;
    let address = listener.local_addr().map_err(failed_to("name a listener"))?;
    status.listen.push(address);
    Ok((listener, address))
}

/// The pages that connections may hold on one reactor.
pub fn pages_per_reactor(config: &Config) -> usize {
    config.nvme.as_ref().map_or(0, |_| nvmf::limits::ARENA_BYTES / PAGE_SIZE)
        + config.iscsi.as_ref().map_or(0, |_| iscsi::PAGES_PER_REACTOR)
}

/// The target of each protocol.
#[derive(Clone, Copy)]
pub struct Targets {
    nvme: nvmf::Target,
    iscsi: iscsi::Target,
}

impl Targets {
    /// Readies both on every reactor, with nobody let in yet.
    pub async fn install(cache: CacheHandle) -> Self {
        let services = Services::default();
        let (nvme, iscsi) = (nvmf::Target::new(services), iscsi::Target::new(services));
        reactor::call_all(move || async move {
            let blocks: Rc<dyn Blocks> = Rc::new(cache.get());
            nvme.install(&blocks);
            iscsi.install(blocks, iscsi::Access::Hosts(Vec::new()));
        })
        .await;
        Self { nvme, iscsi }
    }

    /// Hosts that lose a volume by it are disconnected.
    pub async fn set_access(self, hosts: Option<&[Host]>) {
        let nvme_rules =
            |hosts: &[Host]| nvmf::Access::Hosts(hosts.iter().filter_map(nvme_rule).collect());
        let iscsi_rules =
            |hosts: &[Host]| iscsi::Access::Hosts(hosts.iter().filter_map(iscsi_rule).collect());
        self.nvme.set_access(hosts.map_or(nvmf::Access::Anyone, nvme_rules)).await;
        self.iscsi.set_access(hosts.map_or(iscsi::Access::Anyone, iscsi_rules)).await;
    }

    /// The names of the hosts that have each volume attached.
    pub async fn attached_hosts(self) -> BTreeMap<VolumeId, Vec<String>> {
        let nvme = self.nvme.attached_hosts().await.into_iter().map(|host| (host.volume, host.nqn));
        let iscsi =
            self.iscsi.attached().await.into_iter().map(|host| (host.volume, host.initiator));
        let mut hosts = BTreeMap::<_, Vec<_>>::new();
        for (volume, name) in nvme.chain(iscsi).collect::<std::collections::BTreeSet<_>>() {
            hosts.entry(volume).or_default().push(name);
        }
        hosts
    }

    pub async fn stop(self) {
        self.nvme.stop().await;
        self.iscsi.stop().await;
    }
}

fn nvme_rule(host: &Host) -> Option<nvmf::HostRule> {
    let nqn = host.nqn.as_ref()?.value.clone();
    Some(nvmf::HostRule { nqn, keys: host.nvme_keys.clone(), volumes: grants(host) })
}

fn iscsi_rule(host: &Host) -> Option<iscsi::HostRule> {
    let iqn = host.iqn.as_ref()?.value.clone();
    Some(iscsi::HostRule { iqn, chap: host.iscsi_secrets.clone(), volumes: grants(host) })
}

fn grants(host: &Host) -> Vec<Grant> {
    host.grants().map(|(name, read_only)| Grant { volume: name.value.clone(), read_only }).collect()
}
