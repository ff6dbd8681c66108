//! The fault simulator.

use clap::ValueEnum;
use remora_simulator::{Safeguard, Tally, run};

const PHASES: &[&str] = &[
    "cuts while starting or recovering",
    "cuts while degraded",
    "cuts while rebuilding",
    "cuts while catching up",
    "cuts while scrubbing",
    "cuts while trimming",
    "cuts in a grow",
    "cuts in a replacement",
    "cuts in a removal",
    "cuts in a reshape's drain",
    "cuts in a reshape's move",
    "cuts around a reshape's addition",
    "cuts in a reshape with a member missing",
    "cuts in a reshape that waits",
    "cuts in format 1",
    "cuts in a migration, before the journal is empty",
    "cuts in a migration, with the journal given up",
    "cuts in a migration, with labels of both formats",
];

const SHAPES: &[&str] = &[
    "cuts with two levels of directories",
    "cuts with two parities",
    "cuts with two members missing",
    "cuts with more members than the width",
    "arrays written to the brim",
    "migrations of a full array",
    "migrations of a degraded array",
    "migrations in mid-rebuild",
    "migrations after a crash",
];

const COMMANDS: &[&str] = &[
    "grows by one drive",
    "grows by several drives",
    "grows by enlarged members",
    "grows that ended",
    "volumes written in room that was gained",
    "members replaced",
    "dead drives replaced",
    "replacements that ended",
    "members removed",
    "spares removed",
    "dead drives removed",
    "removals that ended",
    "reshapes called off",
    "drives taken away after their removal",
    "scrubs stopped",
];

const FAULTS: &[&str] = &[
    "drives lost with the power",
    "drives restored from an old copy",
    "drives that dropped and misdirected writes",
    "drives that stalled",
    "drives that failed every write",
    "drives that lost a command",
    "drives that took seconds over errors",
    "drives that were slow",
    "drives that were bad at the start",
    "faults of a destination",
    "members that caught up",
    "rot in every stripe, beside another fault",
    "losses of all the drives that can be lost, in a reshape",
    "losses of all the drives that can be lost, after a catch-up",
    "outages of all drives",
    "outages in which too many drives stalled",
    "pauses of all drives",
    "requests that rode out a halt",
    "journal pages lost in every copy",
    "reads failed past the budget",
];

#[test]
fn the_promises_hold_through_thousands_of_power_cuts() {
    let (mut tally, mut seeds) = (Tally::default(), 0..);
    let mut unseen = [PHASES, SHAPES, COMMANDS, FAULTS].concat();
    // Any change to the array deals the seeds' events anew, so the rarest may take some more.
    while tally.get(Tally::POWER_CUTS) < 3000 || !unseen.is_empty() {
        assert!(tally.get(Tally::POWER_CUTS) < 12_000, "there were none of {unseen:?}");
        tally += run(seeds.next().unwrap(), None, false)
            .unwrap_or_else(|violation| panic!("{violation}"));
        unseen.retain(|what| tally.get(what) == 0);
    }
}

#[test]
fn a_seed_replays_exactly() {
    let runs = [3, 3, 4]
        .map(|seed| run(seed, None, false).unwrap_or_else(|violation| panic!("{violation}")));
    assert_eq!(runs[0], runs[1]);
    assert_ne!(runs[0], runs[2]);
}

#[test]
fn it_notices_each_missing_safeguard() {
    for &safeguard in Safeguard::value_variants() {
        let violation = (0..100).find_map(|seed| run(seed, Some(safeguard), false).err());
        assert!(violation.is_some(), "the lack of {safeguard:?} went unnoticed");
    }
}
