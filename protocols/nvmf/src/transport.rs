//! What a queue pair needs of the fabric under it. NVMe/TCP is in `connection`.

use std::net::SocketAddr;
use std::ops::Range;

use remora_nvme_spec::Completion;
use remora_pages::Page;

/// The two ends of a connection.
#[derive(Clone, Debug)]
pub struct Path {
    /// The host's end.
    pub peer: SocketAddr,
    /// The IP address of our end, as the host should be told it.
    pub host: String,
    /// Its port.
    pub port: u16,
}

/// What a controller tells hosts of its transport, and holds their commands to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Profile {
    /// TRTYPE, in the discovery log.
    pub kind: u8,
    /// The most data in a command's own capsule.
    pub capsule_bytes: u32,
    /// SGLS, in Identify Controller.
    pub sgl_support: u32,
    /// The SGL identifier of data that the transport moves apart from the capsule.
    pub sgl_identifier: u8,
}

/// The way from a queue pair to its host. No call waits: each queues what is to be sent, in order.
pub(crate) trait Transport {
    const PROFILE: Profile;

    /// Asks for all the data of the command `id`, which the queue pair knows by `key`.
    fn request_data(&mut self, id: u16, key: usize, bytes: u64);

    /// Sends all the data of the command `id`. If `may_complete`, the transport may let the data
    /// stand for a successful completion too, and says whether it did.
    fn send_data(
        &mut self,
        id: u16,
        bytes: u64,
        pieces: impl Iterator<Item = (Page, Range<usize>)>,
        may_complete: bool,
    ) -> bool;

    fn send_completion(&mut self, completion: &Completion);

    /// A count that grows with all that is queued.
    fn queued(&self) -> u64;

    /// How far in that count the transport has sent, and let go of the pages.
    fn sent(&self) -> u64;
}
