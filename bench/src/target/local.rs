//! An appliance in this process.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result};
use remora::{Appliance, Config};
use remora_block::{MAX_TRANSFER_BYTES, SECTOR_SIZE};
use remora_loop::{ReactorId, allowed_cores};
use tempfile::TempDir;

use super::address::{Endpoint, Protocol, Way};
use super::connections::{Connections, Needs, connect};
use crate::cores::Cores;
use crate::units::MIB;
use crate::workload::Geometry;

const DRIVE_BYTES: u64 = 256 * MIB;
/// Half of the volume fits in the cache, so that a first result shows both hits and misses.
const TEMPORARY: &str = "
arrays: [{name: main, drives: [d0, d1, d2, d3, d4]}]
cache: {size: 128MiB}
volumes: [{name: bench, size: 256MiB}]
nvme: {listen: ['127.0.0.1:0']}
iscsi: {listen: ['127.0.0.1:0']}
";

pub struct Local {
    appliance: Appliance,
    /// Removed after the appliance has stopped.
    _folder: Option<TempDir>,
}

impl Local {
    /// Serves `config`, which it never formats, or else five files in a temporary folder.
    pub fn start(config: Option<&Path>) -> Result<Self> {
        if let Some(path) = config {
            return Ok(Self { appliance: Appliance::start(Config::load(path)?)?, _folder: None });
        }
        let folder = TempDir::with_prefix("remora-bench-").context("no temporary folder")?;
        for number in 0..5 {
            File::create_new(folder.path().join(format!("d{number}")))?.set_len(DRIVE_BYTES)?;
        }
        let config = Config::from_yaml(TEMPORARY, folder.path())?;
        remora::create(&config, false)?;
        Ok(Self { appliance: Appliance::start(config)?, _folder: Some(folder) })
    }

    /// The cores that its reactors leave for the load.
    pub fn free_cores(&self) -> Result<Cores> {
        let reactors = self.appliance.reactors();
        let core_of = |number| {
            reactors.block_on(ReactorId(number), || async { rustix::thread::sched_getcpu() })
        };
        let taken = (0..reactors.count()).map(core_of).collect::<Result<Vec<_>, _>>()?;
        let free: Vec<_> = allowed_cores().into_iter().filter(|it| !taken.contains(it)).collect();
        Ok(if free.is_empty() { Cores::Any } else { Cores::Pinned(free) })
    }

    /// Opens a job's connections to the first volume.
    pub fn connect(&self, way: Way, needs: &Needs) -> Result<(Connections, Geometry)> {
        let status = self.appliance.status()?;
        let volume = status.volumes.first().context("the configuration has no volume")?;
        let (protocol, listen, name) = match way {
            Way::Stack => return self.open_stack(volume.name.clone(), needs),
            Way::Loopback(it @ Protocol::Nvme) => (it, &status.nvme.listen, &volume.nqn),
            Way::Loopback(it @ Protocol::Iscsi) => (it, &status.iscsi.listen, &volume.iqn),
        };
        let address = *listen.first().context("the configuration does not serve this protocol")?;
        connect(&Endpoint::new(protocol, address, Some(name.clone())), needs)
    }

    fn open_stack(&self, name: String, needs: &Needs) -> Result<(Connections, Geometry)> {
        let reactors = self.appliance.reactors().clone();
        let find =
            || async move { remora::blocks().volumes().into_iter().find(|it| it.name == name) };
        let volume =
            reactors.block_on(ReactorId::FIRST, find)?.context("the volume is not served")?;
        let geometry = Geometry {
            bytes: volume.size(),
            sector_bytes: SECTOR_SIZE as u64,
            max_transfer_bytes: MAX_TRANSFER_BYTES,
        };
        let count = needs.connections.unwrap_or(reactors.count().try_into()?);
        Ok((Connections::Stack { reactors, volume: volume.id, count }, geometry))
    }
}
