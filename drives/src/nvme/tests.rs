//! Resets and failures, on a controller that misbehaves to order.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use remora_nvme_spec::Command;
use remora_nvme_spec::opcode::io;
use remora_reactor::{Page, ReactorId, Runtime};

use super::*;
use crate::claim::Holder;
use crate::{DriveError, Durability};

#[derive(Default)]
struct Script {
    /// Commands hang until there have been this many restarts.
    hangs_until: usize,
    fails_to_restart: bool,
    /// The answers to the next commands. After those, all succeed.
    statuses: Vec<Status>,
    trouble: Option<Trouble>,
    restarts: usize,
    pairs: usize,
    is_closed: bool,
    seen: Vec<Command>,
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
        Ok(remora_reactor::page::committed().end)
    }

    fn smart_log(&mut self) -> Option<Smart> {
        Some(Smart { percentage_used: 7, ..Smart::default() })
    }

    fn tend(&mut self) -> Result<(), Trouble> {
        self.script().trouble.take().map_or(Ok(()), Err)
    }

    fn halt(&mut self, pairs: Vec<MockPair>) -> Vec<Vec<Request>> {
        assert_eq!(pairs.len(), std::mem::take(&mut self.script().pairs));
        pairs.into_iter().map(|pair| pair.1).collect()
    }

    fn restart(&mut self) -> Result<(), Problem> {
        let mut script = self.script();
        script.restarts += 1;
        if script.fails_to_restart { Err(Problem::unusable("it is dead")) } else { Ok(()) }
    }

    fn close(self, _: Vec<MockPair>) {
        self.script().is_closed = true;
    }
}

fn run(script: Script, test: impl AsyncFnOnce(Mock, Arc<dyn Drive>, Queue) + Send + 'static) {
    let identity = Identity {
        model: "Mock".into(),
        serial: "1".into(),
        namespace: 1,
        blocks: 1 << 33,
        block_shift: 9,
        max_transfer_pages: 4,
        has_deallocate: true,
    };
    let mock = Mock(Arc::new(Mutex::new(script)));
    let claim = Holder::default().claim("mock").unwrap();
    let drive = start("mock", "mock", mock.clone(), identity, claim).unwrap();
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
        while !mock.script().is_closed {
            remora_reactor::sleep(Duration::from_millis(5)).await;
        }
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
            remora_reactor::sleep(Duration::from_millis(1)).await;
            drive.open_queue().unwrap().flush().await.unwrap();
        }
        assert_eq!(mock.script().pairs, 1);
    });
}
