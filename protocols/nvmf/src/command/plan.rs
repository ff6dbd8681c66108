//! How a command is to be carried out, and what it answers.

use remora_block::{BlockError, ByteRange, Operation};
use remora_loop::LocalFuture;
use remora_nvme_spec::{DataPointer, Status};
use remora_pages::Page;

use crate::limits;
use crate::parse::{Flow, HostBuffer};
use crate::transport::Profile;

/// How to carry out a command.
pub(crate) struct Plan {
    pub flow: Flow,
    /// The bytes of the volume that it is about, or else its data's length from offset zero.
    pub range: ByteRange,
    pub work: Work,
    /// The buffers that it needs beside those of its data.
    pub extra_pages: usize,
}

/// What to do once a command's data has come.
pub(crate) enum Work {
    Block(Operation),
    /// Given that data, ends in a reply, or in `None` for a command that a reset took away.
    Task(Box<dyn FnOnce(Vec<Page>) -> LocalFuture<Option<Reply>>>),
    Answer(Status),
}

pub(crate) struct Reply {
    pub status: Status,
    pub result: u64,
    pub data: Vec<u8>,
}

pub(super) type Answer = Result<Reply, Status>;

impl From<Status> for Reply {
    fn from(status: Status) -> Self {
        Self { status, result: 0, data: Vec::new() }
    }
}

impl Reply {
    pub(super) fn done() -> Self {
        Status::SUCCESS.into()
    }

    pub(super) fn value(result: impl Into<u64>) -> Self {
        Self { result: result.into(), ..Self::done() }
    }

    pub(super) fn data(data: impl Into<Vec<u8>>) -> Self {
        Self { data: data.into(), ..Self::done() }
    }
}

impl Plan {
    pub fn answer(status: Status) -> Self {
        Self {
            flow: Flow::None,
            range: ByteRange::new(0, 0),
            work: Work::Answer(status),
            extra_pages: 0,
        }
    }

    /// A task that is given the pages of `range`, as the host sends them.
    pub(super) fn with_pages<F>(
        flow: Flow,
        range: ByteRange,
        run: impl FnOnce(Vec<Page>) -> F + 'static,
    ) -> Self
    where
        F: Future<Output = Answer> + 'static,
    {
        let start = move |pages| -> LocalFuture<_> {
            let answer = run(pages);
            Box::pin(async { Some(answer.await.unwrap_or_else(Reply::from)) })
        };
        Self { flow, range, work: Work::Task(Box::new(start)), extra_pages: 0 }
    }

    /// A task whose data is not blocks, and is as long as the command's data pointer says.
    pub(super) fn with_bytes<F>(
        HostBuffer { flow, bytes }: HostBuffer,
        run: impl FnOnce(Vec<u8>) -> F + 'static,
    ) -> Result<Self, Status>
    where
        F: Future<Output = Answer> + 'static,
    {
        let bytes = u64::from(bytes);
        let limit = match flow {
            Flow::FromHost => limits::PARAMETER_BYTES,
            Flow::ToHost => limits::TRANSFER_BYTES,
            Flow::None => 0,
        };
        require(bytes <= limit, Status::SGL_LENGTH_INVALID)?;
        let range = ByteRange::new(0, bytes);
        Ok(Self::with_pages(flow, range, move |pages| {
            run(pages
                .iter()
                .zip(range.spans())
                .flat_map(|(page, span)| &page[span])
                .copied()
                .collect())
        }))
    }

    /// Checks that the host's description of the data fits the plan.
    #[inline]
    pub(super) fn check_data(
        &self,
        data: &DataPointer,
        capsule_bytes: u32,
        transport: &Profile,
    ) -> Result<(), Status> {
        if self.flow == Flow::None {
            return require(capsule_bytes == 0, Status::SGL_LENGTH_INVALID);
        }
        require(u64::from(data.sgl_bytes()) == self.range.length, Status::SGL_LENGTH_INVALID)?;
        match data.sgl_identifier() {
            identifier if identifier == transport.sgl_identifier && capsule_bytes == 0 => Ok(()),
            DataPointer::IN_CAPSULE if self.flow == Flow::FromHost => {
                require(data.first == 0, Status::SGL_OFFSET_INVALID)?;
                require(data.sgl_bytes() == capsule_bytes, Status::SGL_LENGTH_INVALID)
            }
            _ => Err(Status::SGL_TYPE_INVALID),
        }
    }
}

#[inline]
pub(super) fn require(condition: bool, otherwise: Status) -> Result<(), Status> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn status_of(error: BlockError) -> Status {
    match error {
        BlockError::OutOfRange => Status::LBA_OUT_OF_RANGE,
        BlockError::Medium => Status::UNRECOVERED_READ_ERROR,
        // A volume that has gone may be about to return, and this controller is about to end.
        BlockError::Unavailable | BlockError::NoSuchVolume => Status::NAMESPACE_NOT_READY,
        BlockError::NoSpace => Status::CAPACITY_EXCEEDED,
    }
}
