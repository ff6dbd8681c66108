//! The three servers, each set up for one row.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{self, Process};
use super::rows::{Backing, CHUNK_BYTES, DRIVES, Row, VOLUME_BYTES};
use crate::target::Protocol;

const SPDK_NQN: &str = "nqn.2016-06.io.spdk:bench";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Contender {
    Remora,
    Spdk,
    /// The server that does nothing.
    Floor,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Remora => "Remora",
            Self::Spdk => "SPDK",
            Self::Floor => "do-nothing server",
        }
    }
}

pub struct Server {
    pub contender: Contender,
    pub address: SocketAddr,
    pub process: Process,
    _folder: TempDir,
}

/// SPDK's target for this protocol, if it is installed.
pub fn spdk_target(protocol: Protocol) -> Option<PathBuf> {
    let own = if protocol == Protocol::Nvme { "nvmf_tgt" } else { "iscsi_tgt" };
    process::find(own).or_else(|| process::find("spdk_tgt"))
}

impl Server {
    /// Starts it on `core`, and on a free port of loopback.
    pub fn start(contender: Contender, row: &Row, core: usize) -> Result<Self> {
        let folder = TempDir::with_prefix("remora-bench-")?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = process::child(core)?;
        let save =
            |config: Value| std::fs::write(folder.path().join("config.json"), config.to_string());
        match contender {
            Contender::Floor => _ = command.args(["floor", &address.to_string()]),
            Contender::Remora => {
                save(remora_config(row, address, core))?;
                command.args(["remora", "config.json"]);
            }
            Contender::Spdk => {
                save(spdk_config(row, address))?;
                command.arg("exec").arg(spdk_target(row.protocol).context("it is not on PATH")?);
                command.args(["--no-huge", "-s", "2048", "--no-pci", "--no-rpc-server"]);
                command.args(["--disable-cpumask-locks", "--num-trace-entries", "0"]);
                command.args(["-m", &format!("[{core}]"), "-c", "config.json"]);
            }
        }
        let process = Process::serve(command, folder.path(), address)?;
        Ok(Self { contender, address, process, _folder: folder })
    }
}

fn remora_config(row: &Row, address: SocketAddr, core: usize) -> Value {
    let protocol = if row.protocol == Protocol::Nvme { "nvme" } else { "iscsi" };
    let drives: Vec<_> = (0..DRIVES).map(|_| "memory:256MiB").collect();
    json!({
        "reactors": {"cores": [core], "idle": "spin"},
        "arrays": [{"name": "main", "drives": drives, "chunk": CHUNK_BYTES.to_string()}],
        "cache": {"size": row.cache_bytes.to_string()},
        "volumes": [{"name": "bench", "size": VOLUME_BYTES.to_string()}],
        protocol: {"listen": [address]},
    })
}

fn call(method: &str, parameters: Value) -> Value {
    json!({"method": method, "params": parameters})
}

/// Whatever is not said here is SPDK's default.
fn spdk_config(row: &Row, address: SocketAddr) -> Value {
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let exports = match row.protocol {
        Protocol::Nvme => json!({"subsystem": "nvmf", "config": [
            call("nvmf_create_transport", json!({"trtype": "TCP"})),
            call("nvmf_create_subsystem", json!({"nqn": SPDK_NQN, "allow_any_host": true})),
            call("nvmf_subsystem_add_ns", json!({"nqn": SPDK_NQN, "namespace": {"bdev_name": "volume"}})),
            call("nvmf_subsystem_add_listener", json!({
                "nqn": SPDK_NQN,
                "listen_address": {"trtype": "TCP", "adrfam": "IPv4", "traddr": host, "trsvcid": port},
            })),
        ]}),
        Protocol::Iscsi => json!({"subsystem": "iscsi", "config": [
            call("iscsi_create_portal_group", json!({"tag": 1, "portals": [{"host": host, "port": port}]})),
            call("iscsi_create_initiator_group", json!({"tag": 1, "initiators": ["ANY"], "netmasks": ["ANY"]})),
            call("iscsi_create_target_node", json!({
                "name": "bench",
                "alias_name": "bench",
                "pg_ig_maps": [{"pg_tag": 1, "ig_tag": 1}],
                "luns": [{"bdev_name": "volume", "lun_id": 0}],
                "queue_depth": 64,
                "disable_chap": true,
            })),
        ]}),
    };
    json!({"subsystems": [{"subsystem": "bdev", "config": spdk_volume(row.backing)}, exports]})
}

fn spdk_volume(backing: Backing) -> Vec<Value> {
    let ram_disk = |name: &str, bytes: u64| {
        call(
            "bdev_malloc_create",
            json!({"name": name, "num_blocks": bytes / 512, "block_size": 512}),
        )
    };
    if backing == Backing::RamDisk {
        return vec![ram_disk("volume", VOLUME_BYTES)];
    }
    let names: Vec<_> = (0..DRIVES).map(|number| format!("drive{number}")).collect();
    let array = json!({"name": "volume", "raid_level": "raid5f", "strip_size_kb": CHUNK_BYTES / 1024, "base_bdevs": names});
    let drives = names.iter().map(|name| ram_disk(name, VOLUME_BYTES / (DRIVES - 1)));
    drives.chain([call("bdev_raid_create", array)]).collect()
}
