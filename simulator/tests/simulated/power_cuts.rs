//! The fault simulator.

use remora_simulator::{Sabotage, Tally, run};

#[test]
fn the_promises_hold_through_thousands_of_power_cuts() {
    let (mut tally, mut seeds) = (Tally::default(), 0..);
    while tally.get(Tally::POWER_CUTS) < 6000 {
        tally += run(seeds.next().unwrap(), Sabotage::None, false)
            .unwrap_or_else(|violation| panic!("{violation}"));
    }
    for what in [
        "cuts while starting or recovering",
        "cuts while degraded",
        "cuts while rebuilding",
        "cuts while scrubbing",
        "drives lost with the power",
        "drives restored from an old copy",
        "drives that dropped and misdirected writes",
        "drives that stalled",
        "outages of all drives",
        "journal pages lost in both copies",
        "reads failed past the budget",
    ] {
        assert!(tally.get(what) > 0, "there were no {what}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let runs = [3, 3, 4].map(|seed| run(seed, Sabotage::None, false));
    assert!(runs[0] == runs[1] && runs[0] != runs[2]);
}

#[test]
fn it_notices_each_missing_safeguard() {
    for sabotage in [Sabotage::NoParityRecord, Sabotage::NoFlush, Sabotage::OneJournalCopy] {
        let violation = (0..50).find_map(|seed| run(seed, sabotage, false).err());
        assert!(violation.is_some(), "{sabotage:?} went unnoticed");
    }
}

/// Aiming at an old record, it destroyed both copies of a lane's last, which nobody can detect.
#[test]
fn the_seed_that_found_a_fault_in_the_simulator_passes() {
    assert_eq!(run(1_010_118, Sabotage::None, false).err(), None);
}
