//! Connect (Base, "Fabrics Command Set").

use zerocopy::little_endian::U16;

use crate::command::Command;
use crate::opcode;

/// The name by which any discovery subsystem answers.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
/// The most bytes in an NVMe qualified name.
pub const MAX_NQN_BYTES: usize = 223;
/// CNTLID of a host that asks for a new controller.
pub const ANY_CONTROLLER: u16 = 0xffff;
/// ATR, in Connect's result: the host must now authenticate.
pub const AUTHENTICATE: u64 = 1 << 17;

/// The parameters in a Connect command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connect {
    /// RECFMT: zero.
    pub format: u16,
    /// QID: zero for the admin queue.
    pub queue_id: u16,
    /// SQSIZE: the queue's entries, less one.
    pub last_entry: u16,
    /// CATTR bit 2: the host does without the queue's head, so a read needs no completion entry.
    pub no_flow_control: bool,
    /// KATO, or zero for no timer.
    pub keep_alive_ms: u32,
}

const NO_FLOW_CONTROL: u8 = 1 << 2;

impl From<&Command> for Connect {
    fn from(command: &Command) -> Self {
        let [format, queue_id]: [U16; 2] = zerocopy::transmute!(command.dword10);
        let [size_low, size_high, attributes, _] = command.dword11.to_bytes();
        Self {
            format: format.get(),
            queue_id: queue_id.get(),
            last_entry: u16::from_le_bytes([size_low, size_high]),
            no_flow_control: attributes & NO_FLOW_CONTROL != 0,
            keep_alive_ms: command.dword12.get(),
        }
    }
}

impl From<Connect> for Command {
    fn from(connect: Connect) -> Self {
        let attributes = if connect.no_flow_control { NO_FLOW_CONTROL } else { 0 };
        Self {
            dword10: (u32::from(connect.queue_id) << 16 | u32::from(connect.format)).into(),
            dword11: (u32::from(attributes) << 16 | u32::from(connect.last_entry)).into(),
            dword12: connect.keep_alive_ms.into(),
            ..command(opcode::fabrics::CONNECT)
        }
    }
}

/// A fabrics command of the given type, with every other field zero.
pub fn command(fabrics_type: u8) -> Command {
    Command::new(opcode::FABRICS, fabrics_type.into())
}

layout! {
    /// The data of a Connect command.
    pub struct ConnectData[1024] {
        /// HOSTID.
        pub host_id: [u8; 16],
        /// CNTLID.
        pub controller_id: U16,
        /// Reserved, or of no use here.
        pub unused_18: [u8; 238],
        /// SUBNQN, padded with NULs.
        pub subsystem_nqn: [u8; 256],
        /// HOSTNQN, padded with NULs.
        pub host_nqn: [u8; 256],
        /// Reserved, or of no use here.
        pub unused_768: [u8; 256],
    }
}
