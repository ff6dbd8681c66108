//! Rot, aimed at the places that matter.

use remora_drives::sim::SimDrive;
use remora_raid::simulation::Place;

use crate::world::World;

/// Spoils a page so that it reads wrong, or so that it does not read at all.
fn spoil(world: &World, drive: &SimDrive, page: u64) {
    if world.one_in(3) { drive.make_unreadable(page) } else { drive.rot(page) }
}

fn spoil_place(world: &World, members: &[String], (role, page): Place) {
    spoil(world, &world.rig.drive(&members[role]), page);
}

/// Spoils some share of all that one drive holds.
pub(crate) fn rot_drive(world: &World, drive: &SimDrive) {
    let odds = world.pick_from(&[2, 10, 50]);
    let in_use =
        drive.written_pages().into_iter().filter(|&page| !drive.peek(page).is_shared_zero());
    in_use.filter(|_| world.one_in(odds)).for_each(|page| spoil(world, drive, page));
}

/// Spoils one page in each of many rows, journal pages and table pages, and one label on each drive.
pub(crate) fn scatter(world: &World, members: &[String]) {
    let (atlas, geometry) = (&world.rig.atlas, world.rig.atlas.geometry());
    let rows = (0..world.shape.used_slots())
        .flat_map(|slot| (0..geometry.chunk_pages).map(move |row| atlas.row(slot, row)));
    let journal = (0..2 * geometry.journal_pages).map(|page| atlas.journal_page(page));
    let tables = world
        .shape
        .used_table_pages(atlas.table_pages())
        .into_iter()
        .map(|page| atlas.table_page(page));
    for group in rows.chain(journal).chain(tables).filter(|_| world.one_in(3)) {
        spoil_place(world, members, world.pick_from(&group));
    }
    (0..geometry.drives).for_each(|role| {
        spoil_place(world, members, (role, world.pick_from(&atlas.label_copies())))
    });
}

/// Spoils two pages of a row, or every copy of a table page or of a page in the journal.
pub(crate) fn exceed_budget(world: &World, members: &[String]) {
    let (atlas, geometry) = (&world.rig.atlas, world.rig.atlas.geometry());
    let (what, places) = match world.pick(..4) {
        0 => {
            let page = world.pick_from(&world.shape.used_table_pages(atlas.table_pages()));
            ("table pages lost in every copy", atlas.table_page(page))
        }
        1 => {
            let slot = u32::try_from(world.pick(..u64::from(world.shape.used_slots())))
                .expect("it is less than a u32");
            let mut row = atlas.row(slot, world.pick_index(geometry.chunk_pages));
            (
                "rows with two pages lost",
                (0..2).map(|_| row.swap_remove(world.pick_index(row.len()))).collect(),
            )
        }
        _ => match pick_journal_page(world, members) {
            Some(page) => ("journal pages lost in both copies", atlas.journal_page(page)),
            None => return,
        },
    };
    world.note(what);
    places.into_iter().for_each(|place| spoil_place(world, members, place));
}

/// A record's header, read as `docs/format.md` describes it.
#[derive(Clone, Copy, PartialEq)]
struct Header {
    page: u64,
    /// Its epoch and its lane.
    lane: (u64, u64),
    position: u64,
    acknowledged: u64,
    carried_pages: u64,
}

/// A page of a record that is not among the last of its lane, whose loss nobody could detect.
fn pick_journal_page(world: &World, members: &[String]) -> Option<u64> {
    let read = |page: u64, (role, place): Place| {
        let bytes = world.rig.drive(&members[role]).peek(place);
        let number = |at: usize, size: usize| {
            bytes[at..at + size].iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let is_whole = bytes.starts_with(b"REMORA\0J")
            && number(8, 4) == u64::from(remora_pages::crc32c(&bytes[12..]));
        is_whole.then(|| Header {
            page,
            lane: (number(12, 8), number(36, 2)),
            position: number(20, 8),
            acknowledged: number(28, 8),
            carried_pages: number(38, 2),
        })
    };
    let in_both_copies = |page| {
        let copies = world.rig.atlas.journal_page(page);
        read(page, copies[0]).filter(|&header| read(page, copies[1]) == Some(header))
    };
    let headers: Vec<Header> =
        (0..2 * world.rig.atlas.geometry().journal_pages).filter_map(in_both_copies).collect();
    let vouches = |later: &Header, header: &Header| {
        later.lane == header.lane && later.acknowledged > header.position
    };
    // With the later record right behind it, this one cannot wrap round its ring.
    let is_followed = |header: &&Header| {
        headers.iter().any(|later| {
            vouches(later, header)
                && later.page.wrapping_sub(header.page) == later.position - header.position
        })
    };
    let candidates: Vec<&Header> = headers.iter().filter(is_followed).collect();
    let header = (!candidates.is_empty()).then(|| world.pick_from(&candidates))?;
    let page = header.page + if world.one_in(2) { 0 } else { world.pick(..=header.carried_pages) };
    // Each start deals the lanes anew, so a newer record may begin in the middle of an old one.
    let begins_record = |page| {
        world.rig.atlas.journal_page(page).into_iter().any(|place| read(page, place).is_some())
    };
    (!(header.page + 1..=page).any(begins_record)).then_some(page)
}
