//! The PDUs that go to the host.

use std::ops::Range;

use remora_net::Outbox;
use remora_nvme_spec::log::DiscoveryEntry;
use remora_nvme_spec::tcp::{Initialize, Terminate, Transfer, flag, kind};
use remora_nvme_spec::{Completion, DataPointer};
use remora_pages::Page;
use zerocopy::IntoBytes;

use crate::limits;
use crate::pdu::{DataDigest, Fault, Framing};
use crate::transport::{Profile, Transport};

#[derive(Default)]
pub(super) struct Output {
    pub outbox: Outbox,
    framing: Framing,
}

impl Output {
    pub fn initialize(&mut self, framing: Framing) {
        let limit = length(limits::TRANSFER_BYTES).into();
        let response = Initialize { digests: framing.digests(), limit, ..Initialize::default() };
        self.header(kind::INITIALIZE_RESPONSE, 0, response.as_bytes(), 0);
        self.framing = framing;
    }

    /// Says why the connection ends, and quotes the header at fault.
    pub fn terminate(&mut self, fault: Fault, header: &[u8]) {
        let (status, information) = (fault.status.into(), fault.information.into());
        let fields = Terminate { status, information, ..Terminate::default() };
        let mut pdu = Vec::new();
        Framing::default().encode(
            kind::CONTROLLER_TERMINATE,
            0,
            fields.as_bytes(),
            header,
            &mut pdu,
        );
        self.outbox.push_bytes(&pdu);
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, flags: u8, specific: &[u8], data_bytes: u32) {
        self.outbox.push_bytes(self.framing.header(kind, flags, specific, data_bytes).as_slice());
    }
}

impl Transport for Output {
    const PROFILE: Profile = Profile {
        kind: DiscoveryEntry::TCP,
        capsule_bytes: limits::CAPSULE_BYTES,
        // SGLs, with an offset for an address, and the transport's own data block.
        sgl_support: 1 | 1 << 20 | 1 << 21,
        sgl_identifier: DataPointer::TRANSPORT,
    };

    fn request_data(&mut self, id: u16, key: usize, bytes: u64) {
        let tag = u16::try_from(key).expect("a queue has fewer entries");
        let transfer = Transfer { tag: tag.into(), ..whole_transfer(id, bytes) };
        self.header(kind::READY_TO_TRANSFER, 0, transfer.as_bytes(), 0);
    }

    #[inline]
    fn send_data(
        &mut self,
        id: u16,
        bytes: u64,
        pieces: impl Iterator<Item = (Page, Range<usize>)>,
        may_complete: bool,
    ) -> bool {
        let flags = if may_complete { flag::LAST | flag::SUCCESS } else { flag::LAST };
        self.header(
            kind::CONTROLLER_DATA,
            flags,
            whole_transfer(id, bytes).as_bytes(),
            length(bytes),
        );
        let mut digest = self.framing.data_digest.then(DataDigest::default);
        for (page, span) in pieces {
            if let Some(digest) = &mut digest {
                digest.update(&page[span.clone()]);
            }
            self.outbox.push_page(page, span);
        }
        if let Some(digest) = digest {
            self.outbox.push_bytes(&digest.to_bytes());
        }
        may_complete
    }

    #[inline]
    fn send_completion(&mut self, completion: &Completion) {
        self.header(kind::RESPONSE, 0, completion.as_bytes(), 0);
    }

    #[inline]
    fn queued(&self) -> u64 {
        self.outbox.queued()
    }

    #[inline]
    fn sent(&self) -> u64 {
        self.outbox.sent()
    }
}

fn whole_transfer(id: u16, bytes: u64) -> Transfer {
    Transfer { command_id: id.into(), bytes: length(bytes).into(), ..Transfer::default() }
}

fn length(bytes: u64) -> u32 {
    u32::try_from(bytes).expect("a transfer's length was checked")
}
