//! Turns a queue's commands into NVMe commands that the device can take.

use std::num::NonZeroU64;
use std::ops::Range;

use remora_nvme_spec::opcode::io;
use remora_nvme_spec::{self as spec, DatasetRange};
use remora_pages::{PageMut, Pages};
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use crate::queue::{Command, Durability};

/// One NVMe command, and the memory that the device may use until it ends.
#[derive(Default)]
pub(crate) struct Request {
    /// The driver fills in its identifier, and points it at the pages.
    pub command: spec::Command,
    pub source: Pages,
    pub sink: SmallVec<[PageMut; 8]>,
    pub part: Part,
}

/// Which piece of which queue command a request is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Part {
    pub(super) whole: usize,
    /// Where among the whole's pages it starts.
    pub(super) first_index: usize,
    pub(super) retries: u8,
}

#[derive(Clone, Copy)]
pub(super) struct Format {
    pub namespace: u32,
    pub blocks_per_page: u32,
    pub max_transfer_pages: usize,
    pub boundary_pages: Option<NonZeroU64>,
    pub max_deallocate_pages: u32,
}

impl Format {
    /// Emits the requests that make up `command`, which may be none. Of a discard it emits only the
    /// first, and returns the pages that are left for [`Format::next_deallocate`].
    pub fn split(
        &self,
        command: Command<'_>,
        whole: usize,
        mut emit: impl FnMut(Request),
    ) -> Range<u64> {
        let part = |first_index| Part { whole, first_index, retries: 0 };
        match command {
            Command::Read { first_page, count } => {
                for piece in self.pieces(first_page, count) {
                    let command = self.transfer(io::READ, first_page, &piece);
                    let sink = piece.clone().map(|_| PageMut::recycled()).collect();
                    emit(Request { command, sink, part: part(piece.start), ..Request::default() });
                }
            }
            Command::Write { first_page, pages, durability } => {
                for piece in self.pieces(first_page, pages.len()) {
                    let mut command = self.transfer(io::WRITE, first_page, &piece);
                    if durability == Durability::Durable {
                        command.dword12 |= spec::Command::FORCE_UNIT_ACCESS;
                    }
                    let source = pages[piece].into();
                    emit(Request { command, source, part: part(0), ..Request::default() });
                }
            }
            Command::Flush => {
                let command = spec::Command::new(io::FLUSH, self.namespace);
                emit(Request { command, part: part(0), ..Request::default() });
            }
            Command::Discard(mut pages) => {
                self.next_deallocate(&mut pages, whole).into_iter().for_each(emit);
                return pages;
            }
        }
        0..0
    }

    /// Takes from `pages` as many as one request can deallocate.
    ///
    /// A discard's requests go one after another. Each takes a page, and under a small limit they
    /// would otherwise use up the arena, and crowd out reads and writes.
    pub fn next_deallocate(&self, pages: &mut Range<u64>, whole: usize) -> Option<Request> {
        let piece = pages.start..pages.end.min(pages.start + u64::from(self.max_deallocate_pages));
        pages.start = piece.end;
        let part = Part { whole, ..Part::default() };
        (!piece.is_empty()).then(|| Request { part, ..self.deallocate(piece) })
    }

    /// Cuts a transfer at the size limit and at each boundary. The ranges count from its start.
    fn pieces(&self, first_page: u64, count: usize) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let to_boundary = self.boundary_pages.map_or(usize::MAX, |boundary| {
                let pages = boundary.get() - (first_page + start as u64) % boundary;
                usize::try_from(pages).expect("NOIOB has 16 bits")
            });
            let piece = start..count.min(start + self.max_transfer_pages.min(to_boundary));
            start = piece.end;
            (!piece.is_empty()).then_some(piece)
        })
    }

    fn transfer(&self, opcode: u8, first_page: u64, piece: &Range<usize>) -> spec::Command {
        let first_block = (first_page + piece.start as u64) * u64::from(self.blocks_per_page);
        spec::Command::blocks(opcode, self.namespace, first_block, self.blocks(piece.len() as u64))
    }

    fn deallocate(&self, pages: Range<u64>) -> Request {
        let range = DatasetRange {
            attributes: 0.into(),
            block_count: self.blocks(pages.end - pages.start).into(),
            first_block: (pages.start * u64::from(self.blocks_per_page)).into(),
        };
        let mut list = PageMut::zeroed();
        range.write_to_prefix(&mut list[..]).expect("it fits");
        let mut command = spec::Command::new(io::DATASET_MANAGEMENT, self.namespace);
        command.dword11 = spec::Command::DATASET_DEALLOCATE.into();
        Request { command, source: [list.freeze()].into_iter().collect(), ..Request::default() }
    }

    fn blocks(&self, pages: u64) -> u32 {
        u32::try_from(pages).expect("a bounded piece") * self.blocks_per_page
    }
}
