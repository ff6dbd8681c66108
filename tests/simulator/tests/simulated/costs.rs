//! What requests cost in drive commands. Run with `--nocapture` for the figures in the docs.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use remora_drives::sim::Counts;
use remora_pages::{PAGE_SIZE, PageMut};

use super::*;

/// Makes `count` writes, `depth` at a time, and then has everything destaged and checkpointed.
async fn write_all(
    node: &Node,
    disk: &Disk,
    depth: usize,
    count: u64,
    range_of: impl Fn(u64) -> ByteRange,
) {
    let next = Cell::new(0);
    let host = async |_| {
        let mut disk = Disk::new(disk.volume.clone());
        while next.get() < count {
            let number = next.replace(next.get() + 1);
            disk.write(range_of(number), Stamp(2)).await.unwrap();
        }
    };
    join_all((0..depth).map(host)).await;
    node.array.stop().await.unwrap();
}

/// By how much `count` grows for each of `requests` that `work` makes.
async fn cost(
    rig: &Rig,
    count: fn(Counts) -> u64,
    requests: u64,
    work: impl Future<Output = ()>,
) -> f64 {
    let before = rig.total(count);
    work.await;
    (rig.total(count) - before) as f64 / requests as f64
}

#[test]
fn sequential_megabytes_are_written_about_once() {
    for (drives, most) in [(5, 1.05), (6, 1.25)] {
        for depth in [1, 8] {
            let rig = Rig::planned(drives, 256 * MIB, 0);
            let pages = boot(&rig, 2, async move |rig, node, disk| {
                let work =
                    write_all(node, disk, depth, 100, |number| ByteRange::new(number * MIB, MIB));
                cost(rig, |counts| counts.pages_written, 100, work).await
            });
            let ratio = pages / (256.0 * drives as f64 / (drives - 1) as f64);
            println!(
                "sequential 1 MiB writes, {drives} drives, depth {depth}: {ratio:.3} times the minimum"
            );
            assert!((1.0..=most).contains(&ratio), "{ratio}");
        }
    }
}

#[test]
fn sequential_pages_read_no_data() {
    for depth in [1, 32] {
        // Each lane must have room for a whole stripe to gather.
        let rig = Rig::planned(5, 64 * MIB, 0);
        fill_with_one_page(&rig, 24 * MIB);
        let data_start = rig.atlas.row(0, 0)[0].1;
        boot(&rig, 2, async move |rig, node, disk| {
            rig.names().for_each(|name| rig.drive(name).set_log_reads(true));
            write_all(node, disk, depth, 24 * 256, page).await;
            let reads: Vec<_> =
                rig.names().flat_map(|name| rig.drive(name).take_read_log()).collect();
            assert!(
                !reads.is_empty() && reads.iter().all(|pages| pages.end <= data_start),
                "depth {depth}: {reads:?}"
            );
        });
    }
}

/// Writes the same page all over the first `bytes`, so that simulated drives hold it only once.
fn fill_with_one_page(rig: &Rig, bytes: u64) {
    boot(rig, 1, async move |_, node, disk| {
        let (store, page) =
            (node.array.exports().remove(0).store, PageMut::copy_of(&[7; PAGE_SIZE]).freeze());
        for range in ByteRange::new(0, bytes).split(disk.volume.extent_bytes) {
            store.write(range, range.pages().map(|_| page.clone()).collect()).await.unwrap();
        }
        node.array.stop().await.unwrap();
    });
}

/// Random, aligned writes to the start of a volume.
#[derive(Clone, Copy)]
struct Load {
    reactors: usize,
    depth: usize,
    writes: u64,
    write_bytes: u64,
    span_bytes: u64,
}

const SMALL_WRITES: Load = Load {
    reactors: 2,
    depth: 32,
    writes: 40_000,
    write_bytes: PAGE_BYTES,
    span_bytes: 1024 * MIB,
};

/// The drive commands for each write, and the bytes on the drives for each byte written.
fn cost_of(rig: &Rig, options: Options, load: Load) -> (f64, f64) {
    boot_with(rig, load.reactors, options, async move |rig, node, disk| {
        let (random, Load { writes, write_bytes, .. }) =
            (RefCell::new(fastrand::Rng::with_seed(1)), load);
        let pick = |_| {
            ByteRange::new(
                random.borrow_mut().u64(..load.span_bytes / write_bytes) * write_bytes,
                write_bytes,
            )
        };
        let (before, work) =
            (rig.total(|it| it.pages_written), write_all(node, disk, load.depth, writes, pick));
        let commands = cost(rig, |counts| counts.operations(), writes, work).await;
        let bytes = (rig.total(|it| it.pages_written) - before) * PAGE_BYTES;
        (commands, bytes as f64 / (writes * write_bytes) as f64)
    })
}

#[test]
fn random_writes_to_a_full_volume_put_about_four_times_as_much_on_the_drives() {
    let rig = Rig::planned(5, 2048 * MIB, 0);
    fill_with_one_page(&rig, SMALL_WRITES.span_bytes);
    let (commands, small) = cost_of(&rig, Options::default(), SMALL_WRITES);
    let (_, large) = cost_of(
        &rig,
        Options::default(),
        Load { writes: 10_000, write_bytes: 16 << 10, ..SMALL_WRITES },
    );
    let (singly, _) = cost_of(
        &rig,
        Options::default(),
        Load { depth: 1, writes: 10_000, reactors: 1, ..SMALL_WRITES },
    );
    println!("full volume: 4 KiB {small:.2} times, 16 KiB {large:.2} times");
    println!("full volume: {commands:.2} commands at depth 32, and {singly:.2} at depth 1");
    assert!(small <= 4.4 && large <= 4.4 && commands <= 5.0);
    // Two to the journal, two reads and two overwrites are the least. Destaged singly, it is eight.
    assert!((6.0..7.5).contains(&singly));
}

#[test]
fn a_first_write_to_a_stripe_costs_a_row() {
    let load = Load { span_bytes: 4096 * MIB, ..SMALL_WRITES };
    let (commands, ratio) = cost_of(&Rig::planned(5, 2048 * MIB, 0), Options::default(), load);
    println!("fresh volume: 4 KiB {ratio:.2} times, in {commands:.2} commands");
    assert!(ratio <= 5.5);
}

#[test]
fn a_write_that_has_a_page_of_checksums_to_itself_also_reads_and_writes_that() {
    let (rig, mut options) = (Rig::planned(5, 1 << 40, 0), Options::default());
    options.checksum_cache_bytes = Some(16 << 20);
    let load = Load { writes: 20_000, span_bytes: 160 << 30, ..SMALL_WRITES };
    let [_, (commands, ratio)] = [(); 2].map(|()| cost_of(&rig, options.clone(), load));
    println!("scattered: {commands:.2} commands, and {ratio:.2} times the bytes");
    assert!((5.0..=8.0).contains(&commands));
}

#[test]
fn sixty_four_reactors_cost_the_drives_about_as_much_as_two() {
    let rig = Rig::planned(24, 32 << 30, 0);
    fill_with_one_page(&rig, 4096 * MIB);
    let [few, many] = [2, 64].map(|reactors| {
        let load = Load {
            reactors,
            depth: 32 * reactors,
            writes: 100_000,
            span_bytes: 4096 * MIB,
            ..SMALL_WRITES
        };
        cost_of(&rig, Options::default(), load).0
    });
    println!("24 drives: {few:.2} commands for each write on 2 reactors, and {many:.2} on 64");
    assert!(many <= 1.2 * few);
}

#[test]
fn a_miss_costs_one_command_when_its_checksums_are_cached() {
    boot(&filled(5, 0, 3 * MIB), 1, async |rig, _, disk| {
        let mut costs = Vec::new();
        for number in [300, 17, 500] {
            let read = async { assert!(holds(disk, page(number), Stamp(1)).await) };
            costs.push(cost(rig, |counts| counts.operations(), 1, read).await);
        }
        assert_eq!(costs, [2.0, 1.0, 1.0]);
    });
}
