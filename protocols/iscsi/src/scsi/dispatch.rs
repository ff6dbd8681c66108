//! Which function serves each command that runs as a job.

use remora_block::Operation;

use super::job::{Job, Reply};
use super::sense::{Failure, Sense};
use super::table::{self, Verb};
use super::{copy, inquiry, medium, mode, reports, reservations};

pub(crate) async fn run(mut job: Job) -> Result<Reply, Failure> {
    job.check()?;
    let (disk, command) = (job.disk.clone(), job.command);
    let cdb = &command.cdb;
    let mut reply = match command.entry.verb {
        Verb::Inquiry => inquiry::inquiry(&command, disk.volume())?,
        Verb::RequestSense => reports::sense(&command, &disk),
        Verb::ReportLuns => reports::luns(cdb)?,
        Verb::ReportOperationCodes => table::report(cdb)?,
        Verb::ReportManagementFunctions => reports::management_functions(cdb),
        Verb::ReadCapacity => reports::capacity(&command, disk.volume()),
        Verb::ReadDefectData => reports::defects(&command),
        Verb::LogSense => reports::log(cdb, &disk).await?,
        Verb::ModeSense => mode::sense(&command, &disk)?,
        Verb::GetLbaStatus => medium::lba_status(&mut job).await?,
        Verb::ReceiveCopyResults => copy::results(cdb, &disk)?,
        Verb::PersistentReserveIn => reservations::report(cdb, &disk)?,
        _ => return act(&mut job).await.map(|()| Reply::new()),
    };
    let allocated = match command.entry.verb {
        Verb::Inquiry => cdb.number(3..5),
        Verb::ReadCapacity if command.entry.cdb_length() == 10 => u64::MAX,
        _ => command.length_field(),
    };
    reply.truncate(allocated.try_into().unwrap_or(usize::MAX));
    Ok(reply)
}

/// Runs a command that sends the host no data.
async fn act(job: &mut Job) -> Result<(), Failure> {
    let cdb = job.command.cdb;
    match job.command.entry.verb {
        Verb::Verify => medium::verify(job).await,
        Verb::WriteAndVerify => medium::write_and_verify(job).await,
        Verb::OrWrite => medium::or_write(job).await,
        Verb::CompareAndWrite => medium::compare_and_write(job).await,
        Verb::WriteSame => medium::write_same(job).await,
        Verb::Unmap => medium::unmap(job).await,
        Verb::Prefetch => {
            let hint = Operation::Prefetch { host: job.disk.hint_source() };
            job.request(hint, job.command.range, Vec::new()).await.map(drop)
        }
        Verb::ExtendedCopy => copy::copy(job).await,
        Verb::ModeSelect => Ok(mode::select(&job.command, &job.bytes(), &job.disk)?),
        Verb::Reserve | Verb::Release | Verb::PersistentReserveOut => {
            reservations::change(job).await
        }
        // There is no medium to eject, and only the default self-test, which passes.
        Verb::StartStopUnit if cdb[4] & 0xf2 == 0x02 => Err(Sense::invalid_field(4).into()),
        Verb::SendDiagnostic if cdb[1] >> 5 != 0 => Err(Sense::invalid_field(1).into()),
        Verb::SendDiagnostic if cdb.number(3..5) != 0 => Err(Sense::invalid_field(3).into()),
        // The disk is always ready, and every write that has completed is durable.
        Verb::TestUnitReady
        | Verb::SynchronizeCache
        | Verb::StartStopUnit
        | Verb::PreventAllowRemoval
        | Verb::SendDiagnostic => Ok(()),
        verb => unreachable!("{verb:?} moves data to the host, or is no job"),
    }
}
