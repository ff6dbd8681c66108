//! The command line. The comments here are the text of `--help` and of the man pages.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use remora_drives::Size;

use crate::requests::Range;

const OVERVIEW: &str = "\
Examples:
  remora serve                   try it out, on files in ./remora-data
  remora init                    write remora.yaml for this node's drives
  remora create remora.yaml      format them
  remora serve remora.yaml

Exit status:
  0  done
  1  the system failed at something
  2  bad arguments or a bad configuration
  3  the appliance or the array is not available
  4  no such volume, array or drive
  5  refused, or no space
  6  an array needs attention (`status --check`), data is lost (`scrub --wait`),
     or a drive kept its label (`array destroy`)";

/// One example on each line, as `--help` shows them.
macro_rules! examples {
    ($($line:literal),+ $(,)?) => { concat!("Examples:", $("\n  remora ", $line),+) };
}

/// Serve cached, checksummed RAID-5 and RAID-6 volumes over NVMe/TCP and iSCSI
#[derive(Parser)]
#[command(name = "remora", version, after_help = OVERVIEW, disable_help_subcommand = true)]
pub struct Arguments {
    /// The control socket [default: ./remora.sock, or else /run/remora/remora.sock]
    #[arg(long, global = true, env = "REMORA_SOCKET", hide_env_values = true, display_order = 100)]
    pub socket: Option<PathBuf>,
    /// Print the answer, or the error, as JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Assemble, recover and serve, until SIGINT or SIGTERM
    #[command(after_help = examples!(
        "serve",
        "serve /etc/remora/remora.yaml",
        "serve /etc/remora/remora.yaml --read-only",
    ))]
    Serve {
        /// The configuration. Without one: a demonstration that keeps its data in ./remora-data
        config: Option<PathBuf>,
        /// Start an array whose journal is damaged beyond repair, giving up the writes that it held
        #[arg(long)]
        accept_journal_loss: bool,
        /// Serve all that can be proven right from whatever drives there are, and write nothing to them
        #[arg(long, requires = "config")]
        read_only: bool,
    },
    /// Write a configuration for this node's free NVMe drives and its cores
    #[command(after_help = examples!(
        "init /etc/remora/remora.yaml",
        "init --drive /dev/sdb --drive /dev/sdc --drive /dev/sdd",
    ))]
    Init {
        /// The file to write, which must not exist; `-` prints it
        #[arg(default_value = "remora.yaml")]
        config: PathBuf,
        /// Use this drive, and do not search
        #[arg(long = "drive", value_name = "DRIVE")]
        drives: Vec<String>,
    },
    /// Refuse what would stop `serve`: in the file, the ports, the memory and the drives
    #[command(after_help = examples!("check remora.yaml"))]
    Check {
        /// The configuration
        config: PathBuf,
    },
    /// Format the drives of a configuration
    #[command(after_help = examples!("create remora.yaml", "create remora.yaml --array second"))]
    Create {
        /// The configuration
        config: PathBuf,
        /// Format only this array
        #[arg(long)]
        array: Option<String>,
        /// Destroy any array, file system or partition table that the drives hold
        #[arg(long)]
        force: bool,
    },
    /// Show which array, role, generation and volumes drives hold. It needs no running appliance
    #[command(after_help = examples!("inspect /dev/nvme1n1 /dev/nvme2n1", "inspect --json d0.img"))]
    Inspect {
        /// Files, block devices, `vfio:ADDRESS` or `spdk:TRANSPORT-ID`
        #[arg(value_name = "DRIVE", required = true)]
        drives: Vec<String>,
    },
    /// Show how things are, what is wrong and what to do next
    #[command(after_help = examples!("status", "status --json | jq -r '.arrays[].state'"))]
    Status {
        /// Exit with status 6 if there is a problem
        #[arg(long)]
        check: bool,
    },
    /// List what has happened, across restarts: starts, drives, scrubs, hosts and volumes
    #[command(after_help = examples!(
        "events --count 20",
        "events --json | jq '.[] | select(.event == \"drive_failed\")'",
    ))]
    Events {
        /// Show only the newest so many
        #[arg(long, short = 'n')]
        count: Option<usize>,
    },
    /// Watch volumes, drives, cache and reactors live; q quits
    #[command(after_help = examples!("top", "top --count 1 > snapshot.txt"))]
    Top {
        /// Stop after this many seconds
        #[arg(long, short = 'n')]
        count: Option<usize>,
    },
    /// Take up new arrays, and changes to the hosts, volumes and lists of drives in the configuration, as SIGHUP does
    #[command(after_help = examples!("reload"))]
    Reload,
    /// Create, grow, delete and list volumes
    #[command(subcommand, after_help = examples!("volume create logs --size 20GiB"))]
    Volume(VolumeCommand),
    /// Grow or destroy an array
    #[command(subcommand, after_help = examples!("array grow /dev/nvme5n1 --wait"))]
    Array(ArrayCommand),
    /// Add, replace and remove an array's drives, and hand NVMe drives to VFIO
    #[command(subcommand, after_help = examples!("drive list", "drive add /dev/nvme5n1"))]
    Drive(DriveCommand),
    /// Check all data, parity and metadata, and repair what is wrong
    #[command(after_help = examples!("scrub", "scrub --wait --array main", "scrub --stop"))]
    Scrub {
        /// Show progress until it ends, and exit with status 6 if something could not be repaired
        #[arg(long)]
        wait: bool,
        /// End the scrub that is under way. What it has repaired stays so
        #[arg(long, conflicts_with = "wait")]
        stop: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Limit the speed of rebuild, reshape and scrub, until the next start or reload
    #[command(after_help = examples!("rate-limit 200MiB", "rate-limit none"))]
    RateLimit {
        /// Bytes a second, or `none`
        #[arg(value_parser = parse_rate)]
        rate: Rate,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Show what the cache has learnt of each volume, and what another size would hit
    #[command(after_help = examples!("workload"))]
    Workload,
    /// Tell the cache what will be read next, in order
    #[command(after_help = examples!("hint vol0", "hint vol0 1GiB+64MiB 0+1MiB"))]
    Hint {
        /// The volume
        volume: String,
        /// The ranges [default: the whole volume]
        #[arg(value_name = "OFFSET+LENGTH", value_parser = parse_range)]
        ranges: Vec<Range>,
    },
    /// Print a shell's completions
    #[command(after_help = examples!("completions bash > ~/.local/share/bash-completion/completions/remora"))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[command(after_help = examples!("man ~/.local/share/man/man1"))]
    Man {
        /// Where to put them
        folder: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// List the volumes, with their NQNs and IQNs
    #[command(after_help = examples!("volume list"))]
    List,
    /// Make a volume, which reads as zeros
    #[command(after_help = examples!("volume create logs --size 20GiB --block-size 4096"))]
    Create {
        /// Letters, digits, `-`, `_` and `.`
        name: String,
        /// Such as 20GiB, 20G or 1.5TB
        #[arg(long)]
        size: Size,
        /// 512 (the default) or 4096
        #[arg(long)]
        block_size: Option<u32>,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Grow a volume. Attached hosts are told
    #[command(after_help = examples!("volume resize logs --size 40GiB"))]
    Resize {
        /// The volume
        name: String,
        /// Its new size
        #[arg(long)]
        size: Size,
    },
    /// Destroy a volume that is neither attached nor named in the configuration
    #[command(after_help = examples!("volume delete logs", "volume delete logs --yes"))]
    Delete {
        /// The volume
        name: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub enum ArrayCommand {
    /// Take in these drives, and any room that the members have gained, while hosts go on
    #[command(after_help = examples!("array grow /dev/nvme5n1 /dev/nvme6n1 --wait", "array grow"))]
    Grow {
        /// Files, block devices, `vfio:ADDRESS` or `spdk:TRANSPORT-ID`. A spare may be named too
        #[arg(value_name = "DRIVE")]
        drives: Vec<String>,
        /// Destroy any array, file system or partition table that the drives hold
        #[arg(long)]
        force: bool,
        /// Show progress until it ends
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Destroy an array that no host has attached, with its volumes, by clearing its drives' labels
    #[command(after_help = examples!(
        "array destroy --array second",
        "array destroy /etc/remora/remora.yaml --yes",
    ))]
    Destroy {
        /// The configuration. With it, no appliance need be running
        config: Option<PathBuf>,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        which: WhichArray,
    },
}

#[derive(Subcommand)]
pub enum DriveCommand {
    /// Give an array a spare. If it lacks a member, the rebuild starts at once
    #[command(after_help = examples!("drive add /dev/nvme5n1", "drive add vfio:0000:05:00.0"))]
    Add {
        /// A file, a block device, `vfio:ADDRESS` or `spdk:TRANSPORT-ID`
        drive: String,
        /// Destroy any array, file system or partition table that the drive holds
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Take a drive out of its array for good
    #[command(after_help = examples!("drive fail /dev/nvme2n1"))]
    Fail {
        /// The drive, as `remora status` names it
        drive: String,
        /// On a terminal, do not ask before the array is left without redundancy
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Copy a drive to a new one with full redundancy throughout, or rebuild one that is out
    #[command(after_help = examples!("drive replace /dev/nvme2n1 /dev/nvme5n1 --wait"))]
    Replace {
        /// The drive that is to go, as `remora status` names it
        old: String,
        /// A file, a block device, `vfio:ADDRESS` or `spdk:TRANSPORT-ID`, or one of the spares
        new: String,
        /// Destroy any array, file system or partition table that the new drive holds
        #[arg(long)]
        force: bool,
        /// Show progress until it ends
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// Empty a member onto the others, drop a spare, or forget a drive that is out
    #[command(after_help = examples!("drive remove /dev/nvme2n1 --wait"))]
    Remove {
        /// The drive, as `remora status` names it
        drive: String,
        /// Show progress until it ends
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        which: WhichArray,
    },
    /// List this node's NVMe drives, what they hold and what uses them
    #[command(after_help = examples!("drive list"))]
    List,
    /// Move an NVMe drive from the kernel to vfio-pci, until the next boot
    #[command(after_help = examples!(
        "drive bind 0000:01:00.0",
        "drive bind /dev/nvme1n1",
        "drive bind --config /etc/remora/remora.yaml",
    ))]
    Bind {
        /// A PCI address or a block device
        #[arg(required_unless_present = "config")]
        drive: Option<String>,
        /// Bind the drives that this configuration lists, or DRIVE if it is one of them, and only
        /// warn of those that are missing or cannot be bound
        #[arg(long)]
        config: Option<PathBuf>,
    },
    /// Give an NVMe drive back to the kernel
    #[command(after_help = examples!("drive unbind 0000:01:00.0"))]
    Unbind {
        /// A PCI address
        drive: String,
    },
}

#[derive(Args)]
pub struct WhichArray {
    /// The array, where there are several
    #[arg(long)]
    pub array: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Rate(pub Option<Size>);

fn parse_rate(text: &str) -> Result<Rate, remora_drives::BadSize> {
    match text {
        "none" => Ok(Rate(None)),
        _ => Ok(Rate(Some(text.trim_end_matches("/s").parse()?))),
    }
}

fn parse_range(text: &str) -> Result<Range, String> {
    let (offset, length) = text.split_once('+').ok_or("write OFFSET+LENGTH, as in 1GiB+64MiB")?;
    let bytes = |text: &str| {
        text.parse().map(|Size(bytes)| bytes).map_err(|why: remora_drives::BadSize| why.to_string())
    };
    Ok(Range { offset: bytes(offset)?, length: bytes(length)? })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_and_each_of_them_parses() {
        let mut commands = vec![Arguments::command()];
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> =
                help.lines().filter(|line| line.starts_with("  remora")).collect();
            assert!(!examples.is_empty(), "{}", command.get_name());
            for example in examples {
                let line = example.trim().split("  ").next().unwrap().split(['|', '>']).next();
                let parsed = Arguments::try_parse_from(line.unwrap().split_whitespace());
                assert!(parsed.is_ok(), "{example}");
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
