//! Reservations across simulated reactors, and across restarts.

use std::rc::Rc;

use remora_block::{Blocks, RamBlocks, VolumeId};
use remora_loop::{self as reactor, ReactorId, Simulation};
use remora_reservations::{
    Access, Attachment, Command, Host, Key, Kind, Notice, ReservationError, Reservations, install,
};

const REACTORS: usize = 3;
const KIND: Kind = Kind::WriteExclusive;

fn start(ram: &RamBlocks, seed: u64) -> Simulation {
    let simulation = Simulation::new(REACTORS, seed);
    let blocks: Rc<dyn Blocks> = Rc::new(ram.clone());
    (0..REACTORS).for_each(|number| simulation.enter(ReactorId(number), || install(&blocks)));
    simulation
}

fn volume() -> (RamBlocks, VolumeId) {
    let ram = RamBlocks::default();
    let id = ram.add("shared", 1 << 20, 512).id;
    (ram, id)
}

async fn attach(volume: VolumeId, number: u8) -> Attachment {
    Attachment::new(volume, Host::Nvme([number; 16])).await.unwrap()
}

async fn register(volume: VolumeId, number: u8, persist: bool) -> Attachment {
    let attachment = attach(volume, number).await;
    let command = Command::Register { new_key: Key(number.into()), persist: Some(persist) };
    attachment.execute(command).await.unwrap();
    attachment
}

#[test]
fn of_hosts_that_race_to_reserve_one_wins() {
    for seed in 0..50 {
        let (ram, volume) = volume();
        let outcomes = start(&ram, seed).block_on(async move {
            reactor::call_all(move || async move {
                let number = u8::try_from(reactor::id().0).unwrap() + 1;
                let host = register(volume, number, false).await;
                let won = host.execute(Command::Acquire { key: Key(number.into()), kind: KIND });
                (won.await.is_ok(), host.allows(Access::Write))
            })
            .await
        });
        assert_eq!(outcomes.iter().filter(|&&outcome| outcome == (true, true)).count(), 1);
        assert_eq!(outcomes.iter().filter(|&&outcome| outcome == (false, false)).count(), 2);
    }
}

#[test]
fn a_pre_empt_has_reached_every_reactor_when_it_completes() {
    for seed in 0..50 {
        let (ram, volume) = volume();
        let mut simulation = start(&ram, seed);
        let victim = simulation.spawn(ReactorId(2), async move {
            let victim = register(volume, 1, false).await;
            victim.execute(Command::Acquire { key: Key(1), kind: KIND }).await.unwrap();
            victim
        });
        let victim = simulation.block_on(victim);
        simulation.block_on(async move {
            let rival = register(volume, 2, false).await;
            assert!(victim.allows(Access::Write) && !rival.allows(Access::Write));
            let preempt =
                Command::Preempt { key: Key(2), victim: Key(1), kind: Some(KIND), abort: true };
            rival.execute(preempt).await.unwrap();
            assert!(!victim.allows(Access::Write) && rival.allows(Access::Write));
            assert_eq!((victim.aborts(), rival.aborts()), (1, 0));
            assert_eq!(victim.take_notice(), Some(Notice::RegistrationPreempted));
        });
    }
}

#[test]
fn only_what_was_asked_to_persist_outlives_a_restart() {
    for persist in [true, false] {
        let (ram, volume) = volume();
        start(&ram, 0).block_on(async move {
            let holder = register(volume, 1, true).await;
            holder.execute(Command::Acquire { key: Key(1), kind: KIND }).await.unwrap();
            register(volume, 2, persist).await;
        });
        let stranger = start(&ram, 0).block_on(attach(volume, 3));
        assert_eq!(stranger.allows(Access::Write), !persist);
        assert_eq!(stranger.state().registrants().len(), if persist { 2 } else { 0 });
    }
}

#[test]
fn a_volume_whose_saved_reservations_are_unreadable_is_not_attached() {
    let (ram, volume) = volume();
    let error = start(&ram.clone(), 0).block_on(async move {
        ram.save_note(volume, vec![99, 0]).await.unwrap();
        Attachment::new(volume, Host::Nvme([1; 16])).await.err()
    });
    assert_eq!(error, Some(ReservationError::Unreadable));
}

/// The volume panics if reservations are saved once it is read-only.
#[test]
fn a_read_only_volume_can_be_read_whatever_was_saved_and_keeps_that() {
    let (ram, volume) = volume();
    start(&ram, 0).block_on(async move {
        let holder = register(volume, 1, true).await;
        holder
            .execute(Command::Acquire { key: Key(1), kind: Kind::ExclusiveAccess })
            .await
            .unwrap();
    });
    ram.set_read_only(volume);
    start(&ram, 0).block_on(async move {
        let rescuer = attach(volume, 2).await;
        assert!(rescuer.allows(Access::Read) && rescuer.state().registrants().len() == 1);
        let register = Command::Register { new_key: Key(2), persist: None };
        assert_eq!(rescuer.execute(register).await, Err(ReservationError::Conflict));
        assert_eq!(rescuer.execute(Command::Reset).await, Ok(()));
    });

    let damaged = ram.add("damaged", 1 << 20, 512).id;
    start(&ram.clone(), 0).block_on(async move {
        ram.save_note(damaged, vec![99, 0]).await.unwrap();
        ram.set_read_only(damaged);
        assert!(attach(damaged, 1).await.allows(Access::Read));
    });
}

#[test]
fn two_handles_share_nothing_and_the_released_functions_use_the_last_installed() {
    let (ram, volume) = volume();
    Simulation::new(1, 0).block_on(async move {
        let blocks: Rc<dyn Blocks> = Rc::new(ram);
        let [first, last] = [(); 2].map(|()| Reservations::default());
        first.install(&blocks);
        last.install(&blocks);
        install(&blocks);
        let holder = register(volume, 1, false).await;
        holder.execute(Command::Acquire { key: Key(1), kind: KIND }).await.unwrap();
        for (reservations, may_write) in [(first, true), (last, false)] {
            let stranger = reservations.attach(volume, Host::Nvme([2; 16])).await.unwrap();
            assert_eq!(stranger.allows(Access::Write), may_write);
        }
    });
}
