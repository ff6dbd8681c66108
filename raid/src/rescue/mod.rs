//! Serving an array read-only, from whatever drives are left.
//!
//! Nothing is written, so the journal is replayed only in memory, and any number of members may be
//! missing. The newest label and the journal vouch for maps and checksums, and those for each page,
//! whichever drive it comes from.

mod reader;
mod sources;
mod store;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_loop::{self as reactor, PerReactor, Task};

use reader::RescueReader;
use sources::Sources;
use store::RescueStore;

use crate::assembly::{DriveSet, ProbeResults};
use crate::context::ArrayContext;
use crate::error::{ArrayError, BlockResult};
use crate::journal::{Ring, Scan};
use crate::label::Label;
use crate::layout::Place;
use crate::lost_pages::LostPages;
use crate::members::Members;
use crate::memory::MapMemory;
use crate::replay::Replay;
use crate::status::{ArrayState, ArrayStatus, DriveState};
use crate::table::Tables;
use crate::units::Role;

const WATCH_INTERVAL: Duration = Duration::from_millis(1500);

pub(crate) struct Rescue {
    context: Rc<ArrayContext>,
    pub label: Label,
    sources: Sources,
    readers: PerReactor<RescueReader>,
    tables: Arc<Tables>,
    /// What the label and the tables show to be lost. Readers find the rest.
    lost: LostPages,
    /// Why data may be older than what hosts last wrote.
    doubt: Option<&'static str>,
    _watcher: Task<()>,
}

impl Rescue {
    pub(crate) async fn start(
        context: Rc<ArrayContext>,
        drive_set: DriveSet,
        results: ProbeResults,
    ) -> Result<Rc<Self>, ArrayError> {
        let sources = Sources::new(&drive_set, &results);
        let members = sources.open();
        let (replay, is_journal_whole) = read_journal(&members, &drive_set.label).await?;
        let doubt = match (is_label_newest(&drive_set), is_journal_whole) {
            (false, _) => Some("too few members are left to prove that their label is the newest"),
            (true, false) => Some("the drives that are left cannot prove where the journal ends"),
            (true, true) => None,
        };
        if let Some(doubt) = doubt.filter(|_| !context.accepts_journal_loss.get()) {
            return Err(ArrayError::Unavailable(format!(
                "{doubt}; bring back more drives, or add --accept-journal-loss, with which data \
                 may be older than what hosts last wrote"
            )));
        }

        let label = drive_set.label;
        let memory = MapMemory::new(context.options.memory.clone());
        let tables = Arc::new(
            Tables::open(&label.layout, label.array, &label.tables, &members, memory).await?,
        );
        replay.update_map(&tables).await;
        let mut lost = label.lost_pages();
        lost.add(tables.lost_pages().await.ranges());
        let readers = PerReactor::default();
        let _watcher = reactor::spawn(watch_members(readers, label.roles()));
        let rescue =
            Rc::new(Self { context, label, sources, readers, tables, lost, doubt, _watcher });
        rescue.serve(Arc::new(replay)).await;
        Ok(rescue)
    }

    async fn serve(&self, replay: Arc<Replay>) {
        let (sources, tables, readers) = (self.sources.clone(), self.tables.clone(), self.readers);
        let checksum_pages = (self.context.checksum_pages.get() / reactor::count()).max(2);
        reactor::call_all(move || async move {
            readers.set(Rc::new(RescueReader::new(sources.open(), tables, replay, checksum_pages)));
        })
        .await;
        let (geometry, exports) = (&self.label.layout.geometry, &self.context.exports);
        let prepare = |record| {
            exports.prepare(record, geometry, |_| {
                Arc::new(RescueStore::new(readers, geometry, record))
            })
        };
        exports.publish(self.label.volumes.live().map(prepare).collect());
        if let Some(why) = self.doubt {
            let array = &self.context.name;
            tracing::warn!(array, why, "data may be older than what hosts last wrote");
        }
    }

    pub(crate) async fn status(&self) -> ArrayStatus {
        let readers = self.readers;
        let reports = reactor::call_all(move || async move {
            readers.get().map(|it| (it.members.counts(), it.lost.borrow().clone()))
        });
        let (mut status, mut lost) = (self.context.describe(&self.label), self.lost.clone());
        for (counts, more_lost) in reports.await.into_iter().flatten() {
            counts.add_to(&mut status);
            lost.add(more_lost.ranges());
        }
        status.lost = self.label.volumes.name_losses(&self.tables.geometry, &lost);
        status.may_be_older = self.doubt.map(Into::into);
        status.mapped_bytes = self.tables.mapped_stripes() * self.tables.geometry.stripe_bytes();
        status.map_memory_bytes = self.tables.memory().bytes();
        status.repairs.metadata_pages = 0;
        let first = self.readers.get();
        for drive in &mut status.drives {
            self.sources.describe(drive, &self.context.prober);
            let answers =
                |role| first.as_ref().is_some_and(|it| it.members.is_readable(Role(role)));
            if drive.state == DriveState::Active && !drive.role.is_some_and(answers) {
                let reason = format!("drive {} has stopped answering", drive.name);
                (drive.state, drive.reason) = (DriveState::Absent, Some(reason));
            }
        }
        let is_active = |role: &Role| {
            status.drives.iter().any(|it| it.state == DriveState::Active && it.role == Some(role.0))
        };
        status.missing_members =
            self.label.layout.roles().into_iter().filter(|role| !is_active(role)).count();
        (status.state, status.reason) = match status.missing_members {
            0 => (ArrayState::Healthy, None),
            missing => {
                let reason =
                    format!("{missing} of its {} members cannot be trusted", status.members);
                (ArrayState::Degraded, Some(reason))
            }
        };
        status
    }

    /// Fails the reads under way, and waits until the drives have none of their commands.
    pub(crate) async fn stop(&self) {
        let readers = self.readers;
        let stop = move || async move {
            if let Some(reader) = readers.take() {
                reader.members.halt();
                reader.members.drain().await;
            }
        };
        reactor::call_all(stop).await;
    }
}

/// Reads each member now and then, so that one which dies is dropped without any host's help.
async fn watch_members(readers: PerReactor<RescueReader>, roles: BTreeSet<Role>) {
    loop {
        reactor::sleep(WATCH_INTERVAL).await;
        let Some(reader) = readers.get() else { continue };
        join_all(roles.iter().map(|&role| reader.members.read(Place::at(role, 0), 1))).await;
    }
}

/// All that the journal has left, and whether that is proven to be all that it had.
async fn read_journal(members: &Members, label: &Label) -> BlockResult<(Replay, bool)> {
    let (layout, mut replay, mut is_whole) =
        (&label.layout, Replay::new(label.layout.geometry), true);
    for (lane, &tail) in label.journal.tails.iter().enumerate() {
        let ring = Ring::new(layout, &label.journal, lane);
        let scan = Scan::of(members, &ring, layout, tail).await?;
        let (history, is_proven) = scan.finish_read_only(members, &ring, layout).await?;
        replay.add_lane(ring, tail, history).await;
        is_whole &= is_proven;
    }
    Ok((replay, is_whole))
}

/// Whether the missing drives cannot have gone on to a later label without those that were found.
///
/// The array cannot do without more members than it has parities, so one of those would have been
/// told. Members that are out count towards that, unless one is reinstated or a rebuild ends.
fn is_label_newest(drive_set: &DriveSet) -> bool {
    let (label, parity) = (&drive_set.label, drive_set.label.layout.geometry.parity);
    let found = label.holders().filter(|drive| drive_set.current.contains_key(&drive.id)).count();
    let rebuilding = label.drives.iter().filter(|drive| drive.is_rebuilding());
    let mut stand_ins = rebuilding.chain(label.departed_members());
    found > parity
        || found > 0
            && found + label.missing_roles().count() > parity
            && stand_ins.all(|drive| drive_set.has(drive.id))
}
