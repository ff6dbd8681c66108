//! Space that is freed is given back to the drives.

use super::*;

const DATA: u64 = 48 * MIB;

fn trimmed_bytes(rig: &Rig) -> u64 {
    rig.names().map(|name| rig.drive(name).pages_discarded()).sum::<u64>() * PAGE_BYTES
}

#[test]
fn what_is_discarded_is_trimmed_with_its_parity_even_across_a_stop_or_a_power_cut() {
    for ending in ["wait", "stop", "cut"] {
        let rig = filled(5, 0, DATA);
        boot(&rig, 1, async move |_, node, disk| {
            disk.write(ByteRange::new(0, DATA / 2), Stamp::ZERO).await.unwrap();
            match ending {
                "wait" => seconds(10).await,
                "stop" => node.array.stop().await.unwrap(),
                _ => {}
            }
        });
        boot(&rig, 2, async |_, _, disk| {
            seconds(10).await;
            assert!(holds(disk, ByteRange::new(DATA / 2, DATA / 2), Stamp(1)).await);
        });
        assert!(trimmed_bytes(&rig) >= DATA / 2 * 5 / 4, "{ending}: {}", trimmed_bytes(&rig));
    }
}

#[test]
fn overwrites_that_use_their_slots_again_cause_hardly_any_trims() {
    let rig = filled(5, 0, DATA);
    boot(&rig, 2, async |rig, _, disk| {
        rig.names().for_each(|it| {
            rig.drive(it).set_latency(Duration::from_millis(5), Duration::from_millis(9))
        });
        for round in 2..6 {
            fill(disk, DATA, Stamp(round)).await;
        }
    });
    assert!(trimmed_bytes(&rig) < DATA / 10, "{}", trimmed_bytes(&rig));
}

#[test]
fn deleting_eighty_tib_costs_what_was_written() {
    boot(&Rig::planned(3, 41 << 40, 0), 2, async |rig, node, disk| {
        for nth in 0..8 {
            disk.write(ByteRange::new(nth * (10 << 40), MIB), Stamp(1)).await.unwrap();
        }
        let (began, commands) = (reactor::now(), rig.total(|counts| counts.operations()));
        disk.write(ByteRange::new(0, 40 << 40), Stamp::ZERO).await.unwrap();
        node.cache.detach(disk.volume.id).await;
        node.array.delete_volume("vol0").await.unwrap();
        assert_eq!(node.array.status().await.mapped_bytes, 0);
        assert!(began.elapsed() < Duration::from_secs(1));
        assert!(rig.total(|counts| counts.operations()) - commands < 1000);
    });
}
