//! What the journal adds up to after a crash, and putting that on the drives.
//!
//! Only each page's last state is written, and only to the slot that its stripe has at the end. So
//! an old record can never land on a slot that has since been given to another stripe.
//!
//! A stripe's entries are all in one lane, and are taken in that lane's order:
//!
//! | The entry | What it does to the stripe's `Change` |
//! |---|---|
//! | A write of some sectors | Lies over the page's earlier writes. One of all eight replaces them |
//! | A write whose record is lost | The same, with lost sectors for data |
//! | A map entry | Sets the slot and all checksums. Drops earlier rows, and the writes that it covers |
//! | A map entry whose record is lost | The same, but the whole stripe is lost |
//! | A row, in the stripe's slot | Sets those pages' checksums, drops the writes that it covers, and is written again, since it may be torn |
//! | A row with a source before the tail | The same, but it is on the drives already, so neither it nor an earlier one of that row is written |
//! | A row, in another slot | Nothing: the map entry that led there is lost |
//! | A row whose record is lost | Nothing: its writes are still there, and checksums guard the rest of the row |

mod change;
mod row;
mod stripes;

pub(crate) use stripes::Replay;
