//! `remora serve`: the life of the process, from its first socket to its last signal.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use remora_drives::Size;
use remora_raid::Options;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::demonstration;
use super::output::Output;
use super::status::condition;
use crate::appliance::Appliance;
use crate::appliance::Remote;
use crate::config::Config;
use crate::control::{api, server, socket};
use crate::error::{Result, failed_to};
use crate::events::{self, Events, Recorder};
use crate::logging;
use crate::ports::Port;
use crate::status::Status;

const VOLUMES_SHOWN: usize = 4;

pub fn serve(
    path: Option<&Path>,
    socket: Option<PathBuf>,
    options: Options,
    output: Output,
) -> Result<()> {
    prepare_process();
    let (events, queue) = events::queue();
    let _log = logging::start(events.clone()).map_err(failed_to("start the log"))?;
    let mut signals =
        Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ]).map_err(failed_to("catch signals"))?;
    let config = path.map_or_else(demonstration::config, Config::load)?;

    let remote = Arc::new(OnceLock::new());
    let socket = socket.as_ref().unwrap_or(&config.control.socket);
    let _socket_file = open_control(socket, remote.clone(), events.clone())?;
    let _recorder = Recorder::start(queue, config.history_path(), config.notify_program())
        .map_err(failed_to("start the threads for events"))?;
    let metrics = config.control.metrics.as_ref().map(|address| Port::claim(&config, address));
    let metrics = metrics.transpose()?;
    let read_only = options.read_only;
    let appliance = Appliance::start_with(config, options)?;
    if let Some(port) = metrics {
        open_metrics(port, appliance.remote().clone())?;
    }
    let status = appliance.status()?;
    tracing::info!(event = "started", version = status.version, read_only, "started");
    events.wait_until_saved();
    output.show(&status, welcome);
    remote.get_or_init(|| appliance.remote().clone());
    notify(NotifyState::Ready);

    for signal in &mut signals {
        match signal {
            // The outcome is in the log.
            SIGHUP => drop(appliance.remote().reload(&events)),
            // The write that went past the limit on file sizes fails, and its drive with it.
            SIGXFSZ => {}
            _ => break,
        }
    }
    notify(NotifyState::Stopping);
    drop(appliance);
    tracing::info!(event = "stopped", "stopped");
    Ok(())
}

fn prepare_process() {
    // One reactor cannot be missed, and the journals make stopping short safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    // The usual soft limit of 1,024 descriptors is for programs that use `select`.
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The socket opens first, to keep a second process out and to answer during a long recovery.
fn open_control(
    path: &Path,
    remote: Arc<OnceLock<Remote>>,
    events: Events,
) -> Result<socket::SocketFile> {
    let (listener, file) = socket::listen(path)?;
    server::serve_unix(listener, api::control(remote, events))
        .map_err(failed_to("start the control thread"))?;
    Ok(file)
}

fn open_metrics(port: Port, remote: Remote) -> Result<()> {
    server::serve_tcp(port.open()?, api::metrics_only(remote))
        .map_err(failed_to("start the metrics thread"))
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

fn welcome(status: &Status) -> String {
    let arrays = status.arrays.iter().map(|it| format!("Array {}: {}.", it.name, condition(it)));
    let mut lines: Vec<String> = arrays.collect();
    for volume in status.volumes.iter().take(VOLUMES_SHOWN) {
        let mut commands = Vec::new();
        if let Some(address) = status.nvme.listen.first().map(reachable) {
            let (ip, port, nqn) = (address.ip(), address.port(), &volume.nqn);
            commands.push("  sudo modprobe nvme-tcp".to_owned());
            commands.push(format!("  sudo nvme connect -t tcp -a {ip} -s {port} -n {nqn}"));
        }
        if let Some(address) = status.iscsi.listen.first().map(reachable) {
            commands.extend((!commands.is_empty()).then(|| "or:".to_owned()));
            commands.push(format!("  sudo iscsiadm -m discovery -t sendtargets -p {address}"));
            commands
                .push(format!("  sudo iscsiadm -m node -T {} -p {address} --login", volume.iqn));
        }
        if !commands.is_empty() {
            lines.push(format!("\nAttach {} ({}) with:", volume.name, Size(volume.size_bytes)));
            lines.extend(commands);
        }
    }
    if status.volumes.len() > VOLUMES_SHOWN {
        lines.push("\n`remora volume list` names the other volumes.".into());
    }
    lines.push("\nReady. `remora status` and `remora top` show more; Ctrl-C stops.".into());
    lines.join("\n")
}

/// A wildcard listener is reached, from this node at least, on loopback.
fn reachable(address: &SocketAddr) -> SocketAddr {
    let ip = match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    SocketAddr::new(ip, address.port())
}
