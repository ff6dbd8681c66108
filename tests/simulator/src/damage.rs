//! Rot, aimed at the places that matter in the array's present layout.

use std::collections::BTreeMap;

use remora_drives::sim::SimDrive;
use remora_pages::Page;
use remora_raid::simulation::{Peers, Place, Survey};

use crate::world::World;

/// No group has data beyond so many slots, although those of a wide array have thousands.
const MOST_USED_SLOTS: usize = 512;

/// Spoils a page so that it reads wrong, or so that it does not read at all.
fn spoil(world: &World, drive: &SimDrive, page: u64) {
    if world.one_in(3) { drive.make_unreadable(page) } else { drive.rot(page) }
}

/// Spoils some share of all that one drive holds.
pub(crate) fn rot_drive(world: &World, drive: &SimDrive) {
    let odds = world.pick_from(&[2, 10, 50]);
    let in_use =
        drive.written_pages().into_iter().filter(|&page| !drive.peek(page).is_shared_zero());
    in_use.filter(|_| world.one_in(odds)).for_each(|page| spoil(world, drive, page));
}

/// The array as its newest label has it.
pub(crate) struct Target<'a> {
    world: &'a World,
    survey: Survey,
    by_role: BTreeMap<usize, SimDrive>,
}

impl<'a> Target<'a> {
    pub(crate) fn new(world: &'a World) -> Self {
        let survey = world.bays.survey();
        let drives = survey.status().drives.into_iter();
        let by_role = drives.filter_map(|it| Some((it.role?, world.rig.drive(&it.name)))).collect();
        Self { world, survey, by_role }
    }

    fn peek(&self, (role, page): Place) -> Option<Page> {
        Some(self.by_role.get(&role)?.peek(page))
    }

    fn is_written(&self, peers: &Peers) -> bool {
        peers.iter().any(|it| self.peek(it[0]).is_some_and(|page| !page.is_shared_zero()))
    }

    fn spoil(&self, (role, page): Place) {
        self.by_role.get(&role).inspect(|drive| spoil(self.world, drive, page));
    }

    /// Spoils one page in each of many rows, journal pages, table pages and catalogue pages.
    pub(crate) fn scatter(&self) {
        let Self { world, survey, .. } = self;
        let all = survey.rows(MOST_USED_SLOTS).chain(survey.journal_pages());
        for peers in all.chain(survey.table_pages()) {
            if world.one_in(3) && (self.is_written(&peers) || world.one_in(8)) {
                self.spoil(world.pick_from(&peers[world.pick_index(peers.len())]));
            }
        }
        let roles: Vec<usize> = self.by_role.keys().copied().collect();
        survey.catalogue_pages().for_each(|page| self.spoil((world.pick_from(&roles), page)));
    }

    /// Spoils one copy of the label on each member.
    pub(crate) fn scatter_over_labels(&self) {
        let world = self.world;
        for name in self.survey.holders() {
            spoil(world, &world.rig.drive(&name), world.pick_from(&world.bays.label_places(&name)));
        }
    }

    /// Spoils one page more of a row than it has parities, or every copy of a table page or of a
    /// page in the journal.
    pub(crate) fn exceed_budget(&self) {
        let Self { world, survey, .. } = self;
        let pick_written = |all: &mut dyn Iterator<Item = Peers>| {
            world.pick_any(&all.filter(|peers| self.is_written(peers)).collect::<Vec<_>>())
        };
        let (what, peers) = match world.pick(..4) {
            0 => ("table pages lost in every copy", pick_written(&mut survey.table_pages())),
            1 => (
                "rows with more pages lost than parities",
                pick_written(&mut survey.rows(MOST_USED_SLOTS))
                    .map(|row| world.pick_several(row, world.shape.parity + 1)),
            ),
            _ => ("journal pages lost in every copy", self.pick_journal_page()),
        };
        if let Some(peers) = peers {
            world.note(what);
            peers.into_iter().flatten().for_each(|place| self.spoil(place));
        }
    }

    /// A page of a record that is not among the last of its lane, whose loss nobody could detect.
    fn pick_journal_page(&self) -> Option<Peers> {
        let (world, journal) = (self.world, self.survey.journal_pages().collect::<Vec<_>>());
        let copies = |page: usize| {
            journal[page].iter().map(move |copy| Header::read(page, &self.peek(copy[0])?))
        };
        let in_every_copy =
            |page| copies(page).reduce(|one, other| one.filter(|_| one == other))?;
        let headers: Vec<Header> = (0..journal.len()).filter_map(in_every_copy).collect();
        let is_followed = |header: &&Header| headers.iter().any(|later| later.follows(header));
        let header = world.pick_any(&headers.iter().filter(is_followed).collect::<Vec<_>>())?;
        let carried = if world.one_in(2) { 0 } else { world.pick_index(header.carried_pages + 1) };
        let page = header.page + carried;
        // Each start deals the lanes anew, so a newer record may begin in the middle of an old one.
        let begins_record = |page| copies(page).any(|header| header.is_some());
        (!(header.page + 1..=page).any(begins_record)).then(|| journal[page].clone())
    }
}

/// A record's header, read as `docs/format.md` describes it.
#[derive(Clone, Copy, PartialEq)]
struct Header {
    page: usize,
    /// Its epoch and its lane.
    lane: (usize, usize),
    position: usize,
    acknowledged: usize,
    carried_pages: usize,
}

impl Header {
    fn read(page: usize, bytes: &Page) -> Option<Self> {
        let number = |at: usize, size: usize| {
            bytes[at..at + size].iter().rfold(0, |number, &byte| number << 8 | usize::from(byte))
        };
        let is_whole = bytes.starts_with(b"REMORA\0J")
            && number(8, 4) == remora_pages::crc32c(&bytes[12..]) as usize;
        is_whole.then(|| Self {
            page,
            lane: (number(12, 8), number(36, 2)),
            position: number(20, 8),
            acknowledged: number(28, 8),
            carried_pages: number(38, 2),
        })
    }

    /// Whether it shows the `earlier` record to be durable. With this one right behind it, that one
    /// cannot wrap round its ring.
    fn follows(&self, earlier: &Self) -> bool {
        self.lane == earlier.lane
            && self.acknowledged > earlier.position
            && self.page.wrapping_sub(earlier.page) == self.position - earlier.position
    }
}
