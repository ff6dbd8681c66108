//! Resets and failures, on a controller that misbehaves to order.

use std::sync::{Mutex, MutexGuard};
use std::task::Poll;
use std::time::{Duration, Instant};

use remora_loop::{ReactorId, Runtime};
use remora_nvme_spec::opcode::io;
use remora_nvme_spec::{Command, DatasetRange, Status, identify};
use remora_pages::Page;
use zerocopy::FromBytes;

use super::*;
use crate::error::DriveError;
use crate::queue::Durability;

#[derive(Default)]
struct Script {
    /// Commands hang until there have been this many restarts.
    hangs_until: usize,
    fails_to_restart: bool,
    /// A restart lasts for as long as this is set.
    holds_restart: bool,
    /// A SMART read likewise.
    holds_smart: bool,
    /// And a read of the size.
    holds_size: bool,
    /// What that finds when it begins.
    pages: u64,
    size_read: Option<u64>,
    critical_warning: u8,
    /// The answers to the next commands. After those, all succeed.
    statuses: Vec<Status>,
    trouble: Option<Trouble>,
    restarts: usize,
    pairs: usize,
    is_closed: bool,
    seen: Vec<Command>,
    /// The first block and the length of each.
    deallocated: Vec<(u64, u32)>,
}

#[derive(Clone, Default)]
struct Mock(Arc<Mutex<Script>>);

impl Mock {
    fn script(&self) -> MutexGuard<'_, Script> {
        self.0.lock().unwrap()
    }
}

struct MockPair(Mock, Vec<Request>);

impl Pair for MockPair {
    fn has_room(&self) -> bool {
        self.1.len() < 2
    }

    fn is_idle(&self) -> bool {
        self.1.is_empty()
    }

    fn submit(&mut self, request: Request) {
        self.0.script().seen.push(request.command);
        if request.command.opcode == io::DATASET_MANAGEMENT {
            assert!(self.1.iter().all(|other| other.command.opcode != io::DATASET_MANAGEMENT));
            let (range, _) = DatasetRange::read_from_prefix(&request.source[0][..]).unwrap();
            self.0.script().deallocated.push((range.first_block.get(), range.block_count.get()));
        }
        self.1.push(request);
    }

    fn poll(&mut self, mut on_end: impl FnMut(Request, Status)) -> Result<(), Lost> {
        let mut script = self.0.script();
        if script.restarts < script.hangs_until {
            drop(script);
            std::thread::sleep(Duration::from_millis(1));
        } else if let Some(mut request) = self.1.pop() {
            let first_page = request.command.first_block() / 8;
            for (number, page) in (first_page..).zip(&mut request.sink) {
                page.fill(number.try_into().unwrap());
            }
            on_end(request, script.statuses.pop().unwrap_or(Status::SUCCESS));
        }
        Ok(())
    }
}

impl Controller for Mock {
    type Pair = MockPair;

    fn max_pairs(&self) -> usize {
        4
    }

    fn create_pair(&mut self) -> Result<MockPair, Problem> {
        self.script().pairs += 1;
        Ok(MockPair(self.clone(), Vec::new()))
    }

    fn map_pages(&mut self) -> Result<usize, Problem> {
        Ok(remora_pages::page::committed().end)
    }

    fn poll_smart_log(&mut self) -> Poll<Option<Smart>> {
        let Script { holds_smart, critical_warning, .. } = *self.script();
        let log = Smart { percentage_used: 7, critical_warning, ..Smart::default() };
        if holds_smart { Poll::Pending } else { Poll::Ready(Some(log)) }
    }

    fn poll_pages(&mut self) -> Poll<u64> {
        let script = &mut *self.script();
        let pages = script.size_read.take().unwrap_or(script.pages);
        script.size_read = script.holds_size.then_some(pages);
        if script.holds_size { Poll::Pending } else { Poll::Ready(pages) }
    }

    fn tend(&mut self) -> Result<(), Trouble> {
        self.script().trouble.take().map_or(Ok(()), Err)
    }

    fn halt(&mut self, pairs: Vec<MockPair>) -> Vec<Vec<Request>> {
        assert_eq!(pairs.len(), std::mem::take(&mut self.script().pairs));
        pairs.into_iter().map(|pair| pair.1).collect()
    }

    fn restart(&mut self) -> Result<(), Problem> {
        self.script().restarts += 1;
        while self.script().holds_restart {
            std::thread::sleep(Duration::from_millis(5));
        }
        let script = self.script();
        if script.fails_to_restart { Err(Problem::unusable("it is dead")) } else { Ok(()) }
    }

    fn close(self, _: Vec<MockPair>) {
        self.script().is_closed = true;
    }
}

impl Mock {
    fn new(script: Script) -> Self {
        Self(Arc::new(Mutex::new(script)))
    }

    fn open(&self, identity: Identity, access: Access) -> Result<Arc<dyn Drive>, Problem> {
        let name = self.name();
        start(&name, "mock", self.clone(), identity, access, Claim::unregistered(&name))
    }

    fn name(&self) -> String {
        format!("mock at {:p}", self.0)
    }

    async fn until(&self, condition: impl Fn(&Script) -> bool) {
        while !condition(&self.script()) {
            remora_loop::sleep(Duration::from_millis(5)).await;
        }
    }
}

/// Of a drive with blocks of 512 bytes that takes four pages at once, after `change`.
fn identity(
    change: impl FnOnce(&mut identify::Controller, &mut identify::Namespace),
) -> Result<Identity, Problem> {
    let (mut controller, mut namespace) = <(identify::Controller, identify::Namespace)>::default();
    controller.max_transfer_shift = 2;
    controller.optional_commands = identify::Controller::DATASET_MANAGEMENT.into();
    (namespace.size, namespace.formats[0].block_shift) = ((1 << 33).into(), 9);
    change(&mut controller, &mut namespace);
    Identity::new(&controller, 1, &namespace, 64, max_deallocate_blocks(&controller, || None))
}

fn run(script: Script, test: impl AsyncFnOnce(Mock, Arc<dyn Drive>, Queue) + Send + 'static) {
    run_as(identity(|_, _| ()).unwrap(), script, test);
}

fn run_as(
    identity: Identity,
    script: Script,
    test: impl AsyncFnOnce(Mock, Arc<dyn Drive>, Queue) + Send + 'static,
) {
    let mock = Mock::new(script);
    let drive = mock.open(identity, Access::ReadWrite).unwrap();
    let test = move || async move {
        let queue = drive.open_queue().unwrap();
        test(mock, drive, queue).await;
    };
    Runtime::unpinned(1).unwrap().handle().block_on(ReactorId::FIRST, test).unwrap();
}

async fn read_in_order(queue: &Queue) -> Result<(), DriveError> {
    let pages = queue.read(3, 18).await?;
    assert!(pages.iter().map(|page| page[0]).eq(3..21));
    Ok(())
}

#[test]
fn commands_are_split_at_the_limit_and_carry_their_flags() {
    run(Script::default(), async |mock, drive, queue| {
        queue.write(1, &vec![Page::zero(); 5], Durability::Durable).await.unwrap();
        queue.write(9, &[Page::zero()], Durability::Volatile).await.unwrap();
        queue.discard(0..1 << 29).await.unwrap();
        let seen = std::mem::take(&mut mock.script().seen);
        let describe = |seen: &Command| (seen.opcode, seen.dword10.get(), seen.dword12.get());
        let (fua, discard) = (Command::FORCE_UNIT_ACCESS, (io::DATASET_MANAGEMENT, 0, 0));
        let writes = [(io::WRITE, 8, fua | 31), (io::WRITE, 40, fua | 7), (io::WRITE, 72, 7)];
        assert!(seen.iter().map(describe).eq(writes.into_iter().chain([discard; 2])));

        read_in_order(&queue).await.unwrap();
        assert_eq!(drive.health().unwrap().endurance_used_percent, 7);
        drop((drive, queue));
        mock.until(|script| script.is_closed).await;
    });
}

#[test]
fn each_status_has_its_meaning() {
    run(Script::default(), async |mock, _, queue| {
        for (statuses, expected) in [
            (vec![Status::NAMESPACE_NOT_READY; 3], Ok(())),
            (vec![Status::NAMESPACE_NOT_READY; 4], Err(DriveError::Medium)),
            (vec![Status::WRITE_FAULT], Err(DriveError::Medium)),
            (vec![Status::CAPACITY_EXCEEDED], Err(DriveError::NoSpace)),
            (vec![Status::RESERVATION_CONFLICT], Err(DriveError::Gone)),
            (vec![], Err(DriveError::Gone)),
        ] {
            mock.script().statuses = statuses;
            assert_eq!(queue.flush().await, expected);
        }
        assert_eq!(mock.script().restarts, 0);
    });
}

#[test]
fn a_reset_saves_a_stalled_command() {
    run(Script { hangs_until: 1, ..Script::default() }, async |mock, _, queue| {
        assert_eq!(read_in_order(&queue).await, Ok(()));
        assert_eq!((mock.script().restarts, queue.counters().errors), (1, 0));
    });
}

#[test]
fn a_drive_that_still_hangs_after_its_reset_is_given_up() {
    run(Script { hangs_until: 9, ..Script::default() }, async |mock, _, queue| {
        assert_eq!(read_in_order(&queue).await, Err(DriveError::TimedOut));
        assert_eq!(queue.flush().await, Err(DriveError::Gone));
        assert_eq!(mock.script().restarts, 1);
    });
}

#[test]
fn a_drive_that_does_not_restart_is_gone_on_every_queue() {
    let script = Script { hangs_until: 9, fails_to_restart: true, ..Script::default() };
    run(script, async |mock, drive, queue| {
        let read = queue.read(0, 20);
        mock.script().trouble = Some(Trouble::Broken);
        assert_eq!(read.await.unwrap_err(), DriveError::Gone);
        assert_eq!(drive.open_queue().unwrap().flush().await, Err(DriveError::Gone));
    });
}

#[test]
fn a_reactor_needs_one_pair_however_many_queues_it_opens() {
    run(Script::default(), async |mock, drive, first| {
        drive.open_queue().unwrap().flush().await.unwrap();
        drop(first);
        for _ in 0..10 {
            remora_loop::sleep(Duration::from_millis(1)).await;
            drive.open_queue().unwrap().flush().await.unwrap();
        }
        assert_eq!(mock.script().pairs, 1);
    });
}

#[test]
fn no_command_crosses_a_boundary() {
    // A boundary of 20 blocks cuts through pages, and is ignored.
    for (noiob, first_pages) in [(48, vec![3, 6, 10, 12, 16, 18]), (20, vec![3, 7, 11, 15, 19])] {
        let identity = identity(|_, namespace| namespace.optimal_boundary = noiob.into());
        run_as(identity.unwrap(), Script::default(), async move |mock, _, queue| {
            read_in_order(&queue).await.unwrap();
            queue.write(3, &vec![Page::zero(); 18], Durability::Volatile).await.unwrap();
            let seen: Vec<_> =
                mock.script().seen.iter().map(|seen| seen.first_block() / 8).collect();
            assert_eq!(seen, first_pages.repeat(2));
        });
    }
}

#[test]
fn a_reset_may_outlast_a_commands_time() {
    let script = Script { hangs_until: 1, holds_restart: true, ..Script::default() };
    run(script, async |mock, _, queue| {
        // The stall takes four seconds, and a command has ten.
        let release = async {
            mock.until(|script| script.restarts == 1).await;
            remora_loop::sleep(Duration::from_secs(8)).await;
            mock.script().holds_restart = false;
        };
        assert_eq!(futures_lite::future::zip(read_in_order(&queue), release).await.0, Ok(()));
        assert_eq!((mock.script().restarts, queue.counters().errors), (1, 0));
    });
}

#[test]
fn a_reset_that_outlasts_hosts_leaves_the_drive_gone_and_sends_nothing_late() {
    let script = Script { hangs_until: 1, holds_restart: true, ..Script::default() };
    run(script, async |mock, drive, queue| {
        let write = queue.write(0, &[Page::zero()], Durability::Durable);
        mock.until(|script| script.seen.len() == 1).await;
        mock.script().trouble = Some(Trouble::Broken);
        assert_eq!(write.await, Err(DriveError::Gone));
        assert_eq!(queue.flush().await, Err(DriveError::Gone));
        drop((drive, queue));

        // The next open waits for the controller, and is not told that it is busy.
        let name = mock.name();
        let next_open = std::thread::spawn(move || wait_for_release(&name));
        remora_loop::sleep(Duration::from_millis(200)).await;
        assert!(!next_open.is_finished());
        mock.script().holds_restart = false;
        next_open.join().unwrap();
        assert_eq!(mock.script().seen.len(), 1);
    });
}

#[test]
fn a_command_does_not_wait_through_one_reset_after_another() {
    run(Script { hangs_until: 9, ..Script::default() }, async |mock, _, queue| {
        let flush = queue.flush();
        mock.until(|script| script.seen.len() == 1).await;
        mock.script().trouble = Some(Trouble::Broken);
        mock.until(|script| script.seen.len() == 2).await;
        // Past the time in which a second break ends the drive anyway.
        remora_loop::sleep(Duration::from_secs(7)).await;
        mock.script().holds_restart = true;
        mock.script().trouble = Some(Trouble::Broken);
        let outcome = remora_loop::timeout(Duration::from_secs(10), flush).await;
        assert_eq!(outcome, Some(Err(DriveError::Gone)));
        mock.script().holds_restart = false;
    });
}

#[test]
fn an_unanswered_smart_read_holds_up_nothing() {
    run(Script { holds_smart: true, ..Script::default() }, async |mock, drive, queue| {
        assert_eq!((read_in_order(&queue).await, drive.health()), (Ok(()), None));
        mock.script().holds_smart = false;
        while drive.health().is_none() {
            remora_loop::sleep(Duration::from_millis(5)).await;
        }
        assert_eq!(mock.script().restarts, 0);
    });
}

#[test]
fn health_that_is_a_minute_overdue_says_so() {
    let mut mock = Mock::default();
    let (mut reader, _) = SmartReader::start(&mut mock);
    let start = Instant::now();
    for (seconds, holds_smart, warnings) in
        [(60, true, 0), (71, true, 1), (99, true, 1), (100, false, 0)]
    {
        mock.script().holds_smart = holds_smart;
        reader.tend(&mut mock, start + Duration::from_secs(seconds));
        assert_eq!(reader.latest().get().unwrap().warnings.len(), warnings, "at {seconds} s");
    }
}

#[test]
fn a_read_only_drive_is_broken_except_for_reading() {
    for (attributes, critical_warning, reason) in [(1, 0, "write-protected"), (0, 8, "SMART")] {
        let identity = identity(|_, namespace| namespace.attributes = attributes).unwrap();
        let mock = Mock::new(Script { critical_warning, ..Script::default() });
        let problem = mock.open(identity.clone(), Access::ReadWrite).unwrap_err();
        assert!(matches!(problem, Problem::Broken(why) if why.contains(reason)));
        assert!(mock.script().is_closed);
        assert!(mock.open(identity, Access::ReadOnly).is_ok());
    }
    // Other warnings are for the operator to weigh.
    let worn = Mock::new(Script { critical_warning: !8, ..Script::default() });
    assert!(worn.open(identity(|_, _| ()).unwrap(), Access::ReadWrite).is_ok());
}

#[test]
fn only_a_format_that_was_chosen_is_the_operators_mistake() {
    let with_shift = |shift| identity(|_, namespace| namespace.formats[0].block_shift = shift);
    assert!(matches!(with_shift(0), Err(Problem::Broken(_))));
    assert!(matches!(with_shift(14), Err(Problem::Unusable(_))));
}

#[test]
fn the_time_for_a_shutdown_follows_rtd3e() {
    for (microseconds, seconds) in [(0, 10), (15_000_000, 30), (u32::MAX, 60)] {
        let identity = identity(|controller, _| {
            controller.unused_84[4..].copy_from_slice(&microseconds.to_le_bytes());
        });
        assert_eq!(identity.unwrap().shutdown_timeout, Duration::from_secs(seconds));
    }
}

#[test]
fn a_slow_read_of_the_size_holds_up_nothing_and_answers_no_later_question() {
    let identity = identity(|_, namespace| namespace.size = (8 * 30).into()).unwrap();
    let script = Script { pages: 30, holds_size: true, ..Script::default() };
    run_as(identity, script, async |mock, drive, queue| {
        let early = drive.refresh_pages();
        mock.until(|script| script.size_read.is_some()).await;
        read_in_order(&queue).await.unwrap();
        mock.script().pages = 40;
        assert_eq!(queue.read(39, 1).await.unwrap_err(), DriveError::Medium);
        let late = drive.refresh_pages();
        mock.script().holds_size = false;
        assert_eq!((late.await, early.await), (40, 40));
        assert_eq!(queue.read(39, 1).await.unwrap()[0][0], 39);

        mock.script().pages = 20;
        assert_eq!(drive.refresh_pages().await, 40);
        mock.script().trouble = Some(Trouble::Removed);
        assert_eq!(drive.refresh_pages().await, 40);
    });
}

#[test]
fn a_namespace_may_grow_but_neither_shrink_nor_change_its_format() {
    let of_size = |blocks: u64| identity(|_, namespace| namespace.size = blocks.into()).unwrap();
    let mut known = of_size(80);
    for (blocks, block_shift, pages) in [(167, 9, 20), (80, 9, 20), (0, 0, 20), (999, 12, 20)] {
        let mut namespace = identify::Namespace { size: blocks.into(), ..Default::default() };
        namespace.formats[0].block_shift = block_shift;
        known.grow(&namespace);
        assert_eq!(known.pages(), pages);
    }
    assert!(known.check_unchanged(&of_size(200)).is_ok());
    assert!(known.check_unchanged(&of_size(80)).is_err());
}

#[test]
fn the_limit_on_deallocation_is_the_least_that_the_controller_states() {
    let limit = |version: u32, has_command: bool, dmrsl: u32, dmsl: u64| {
        let optional_commands = (u16::from(has_command) << 2).into();
        let controller = identify::Controller {
            version: version.into(),
            optional_commands,
            ..Default::default()
        };
        let bytes = [&[0xff; 4][..], &dmrsl.to_le_bytes(), &dmsl.to_le_bytes()].concat();
        max_deallocate_blocks(&controller, || FromBytes::read_from_bytes(&bytes).ok())
    };
    assert_eq!([limit(0x2_0000, true, 0, 0), limit(0x2_0000, false, 0, 0)], [1 << 31, 0]);
    assert_eq!([limit(0x2_0000, true, 90, 0), limit(0x2_0000, false, 90, 70)], [90, 70]);
    assert_eq!([limit(0x2_0000, true, 0, 1 << 40), limit(0x1_0100, true, 9, 9)], [1 << 31; 2]);
}

#[test]
fn a_discard_keeps_to_the_limit_one_command_at_a_time() {
    for (max_deallocate_pages, expected) in [(10, vec![(24, 80), (104, 80), (184, 8)]), (0, vec![])]
    {
        let identity = Identity { max_deallocate_pages, ..identity(|_, _| ()).unwrap() };
        run_as(identity, Script::default(), async move |mock, _, queue| {
            queue.discard(3..24).await.unwrap();
            assert_eq!(mock.script().deallocated, expected);
        });
    }
}

#[test]
fn a_discard_that_is_declined_ends_there_and_is_no_error() {
    run(Script::default(), async |mock, _, queue| {
        for status in [Status::INVALID_OPCODE, Status::CAPACITY_EXCEEDED, Status::WRITE_FAULT] {
            mock.script().statuses = vec![status; 4];
            assert_eq!(queue.discard(0..1 << 30).await, Ok(()));
        }
        let script = mock.script();
        assert!(script.deallocated.iter().all(|&(first_block, _)| first_block == 0));
        assert_eq!((script.restarts, queue.counters().errors), (0, 0));
    });
}
