//! Which function serves each command that runs as a job.

use remora_block::Operation;

use super::job::{Job, Reply};
use super::sense::{Failure, Sense};
use super::table::{self, CommandName};
use super::{copy, inquiry, medium, mode, reports, reservations};

pub(crate) async fn run(mut job: Job) -> Result<Reply, Failure> {
    job.check()?;
    let (disk, command) = (job.disk.clone(), job.command);
    let cdb = &command.cdb;
    let mut reply = match command.entry.name {
        CommandName::Inquiry => inquiry::inquiry(&command, disk.volume())?,
        CommandName::RequestSense => reports::sense(&command, &disk),
        CommandName::ReportLuns => reports::luns(cdb)?,
        CommandName::ReportOperationCodes => table::report(cdb)?,
        CommandName::ReportManagementFunctions => reports::management_functions(cdb),
        CommandName::ReadCapacity => reports::capacity(&command, disk.volume()),
        CommandName::ReadDefectData => reports::defects(&command),
        CommandName::LogSense => reports::log(cdb, &disk).await?,
        CommandName::ModeSense => mode::sense(&command, &disk)?,
        CommandName::GetLbaStatus => medium::lba_status(&mut job).await?,
        CommandName::ReceiveCopyResults => copy::results(cdb, &disk)?,
        CommandName::PersistentReserveIn => reservations::report(cdb, &disk)?,
        _ => return act(&mut job).await.map(|()| Reply::new()),
    };
    let allocated = match command.entry.name {
        CommandName::Inquiry => cdb.number(3..5),
        CommandName::ReadCapacity if command.entry.cdb_length() == 10 => u64::MAX,
        _ => command.length_field(),
    };
    reply.truncate(allocated.try_into().unwrap_or(usize::MAX));
    Ok(reply)
}

/// Runs a command that sends the host no data.
async fn act(job: &mut Job) -> Result<(), Failure> {
    let cdb = job.command.cdb;
    match job.command.entry.name {
        CommandName::Verify => medium::verify(job).await,
        CommandName::WriteAndVerify => medium::write_and_verify(job).await,
        CommandName::OrWrite => medium::or_write(job).await,
        CommandName::CompareAndWrite => medium::compare_and_write(job).await,
        CommandName::WriteSame => medium::write_same(job).await,
        CommandName::Unmap => medium::unmap(job).await,
        CommandName::Prefetch => {
            let hint = Operation::Prefetch { host: job.disk.hint_source() };
            job.request(hint, job.command.range, Vec::new()).await.map(drop)
        }
        CommandName::ExtendedCopy => copy::copy(job).await,
        CommandName::ModeSelect => Ok(mode::select(&job.command, &job.bytes(), &job.disk)?),
        CommandName::Reserve | CommandName::Release | CommandName::PersistentReserveOut => {
            reservations::change(job).await
        }
        // There is no medium to eject, and only the default self-test, which passes.
        CommandName::StartStopUnit if cdb[4] & 0xf2 == 0x02 => Err(Sense::invalid_field(4).into()),
        CommandName::SendDiagnostic if cdb[1] >> 5 != 0 => Err(Sense::invalid_field(1).into()),
        CommandName::SendDiagnostic if cdb.number(3..5) != 0 => Err(Sense::invalid_field(3).into()),
        // The disk is always ready, and every write that has completed is durable.
        CommandName::TestUnitReady
        | CommandName::SynchronizeCache
        | CommandName::StartStopUnit
        | CommandName::PreventAllowRemoval
        | CommandName::SendDiagnostic => Ok(()),
        name => unreachable!("{name:?} moves data to the host, or is no job"),
    }
}
