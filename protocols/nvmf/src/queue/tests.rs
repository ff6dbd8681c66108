//! A queue pair on a transport that is not TCP.

use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use remora_block::{Blocks, RamBlocks};
use remora_loop::{self as reactor, Simulation};
use remora_nvme_spec::fabrics::{self, Connect, ConnectData};
use remora_nvme_spec::log::{self, DiscoveryEntry};
use remora_nvme_spec::{self as spec, Command, DataPointer, Status, opcode, register, text};
use remora_pages::Page;
use zerocopy::{FromBytes, IntoBytes};

use super::QueuePair;
use crate::transport::{Path, Profile, Transport};

const KEYED_SGL: u8 = 0x40;

#[derive(Default)]
struct Memory {
    wanted: Option<usize>,
    data: Vec<u8>,
    completions: Vec<spec::Completion>,
}

impl Transport for Memory {
    const PROFILE: Profile =
        Profile { kind: 254, capsule_bytes: 0, sgl_support: 0b101, sgl_identifier: KEYED_SGL };

    fn request_data(&mut self, _: u16, key: usize, _: u64) {
        self.wanted = Some(key);
    }

    fn send_data(
        &mut self,
        _: u16,
        _: u64,
        pieces: impl Iterator<Item = (Page, Range<usize>)>,
        _: bool,
    ) -> bool {
        self.data = pieces.flat_map(|(page, span)| page[span].to_vec()).collect();
        false
    }

    fn send_completion(&mut self, completion: &spec::Completion) {
        self.completions.push(*completion);
    }

    fn queued(&self) -> u64 {
        0
    }

    fn sent(&self) -> u64 {
        0
    }
}

async fn run(queue: &mut QueuePair<Memory>, command: Command, data: &[u8]) -> Status {
    let mut command = Some(command);
    let completed = poll_fn(|context| {
        queue.start_poll(context).unwrap();
        command.take().map(|command| queue.begin(context, &command, 0));
        if let Some(key) = queue.transport().wanted.take() {
            queue.payload(key).unwrap().extend(data);
            queue.handle_data(key, true);
        }
        queue.end_poll(context).unwrap();
        queue.handle_sent();
        queue.transport().completions.pop().map_or(Poll::Pending, Poll::Ready)
    });
    reactor::timeout(Duration::from_secs(1), completed).await.unwrap().status()
}

#[test]
fn discovery_and_data_pointers_follow_the_transport() {
    Simulation::new(1, 0).block_on(async {
        let ram = RamBlocks::default();
        ram.add("vol0", 1 << 20, 512);
        let blocks: Rc<dyn Blocks> = Rc::new(ram);
        let target = crate::Target::new(Default::default());
        target.install(&blocks);
        target.set_access(crate::Access::Anyone).await;
        let path = Path { peer: ([127, 0, 0, 1], 1).into(), host: "127.0.0.1".into(), port: 1 };
        let resources = target.resources();
        let queue = &mut QueuePair::new(resources, Memory::default(), path, Waker::noop().clone());
        let with =
            |identifier, command| Command { data: DataPointer::sgl(identifier, 1024), ..command };

        let connect = Connect {
            format: 0,
            queue_id: 0,
            last_entry: 31,
            no_flow_control: true,
            keep_alive_ms: 0,
        };
        let names = ConnectData {
            controller_id: fabrics::ANY_CONTROLLER.into(),
            subsystem_nqn: text::pad(fabrics::DISCOVERY_NQN, 0),
            ..ConnectData::default()
        };
        let for_tcp = with(DataPointer::TRANSPORT, connect.into());
        assert_eq!(run(queue, for_tcp, &[]).await, Status::SGL_TYPE_INVALID);
        assert!(run(queue, with(KEYED_SGL, connect.into()), names.as_bytes()).await.is_success());
        let enable = Command {
            dword11: register::CONFIGURATION.into(),
            dword12: register::configuration::ENABLE.into(),
            ..fabrics::command(opcode::fabrics::PROPERTY_SET)
        };
        assert!(run(queue, enable, &[]).await.is_success());
        let first_entry = with(KEYED_SGL, Command::get_log(log::DISCOVERY, 0, 1024, 1024));
        assert!(run(queue, first_entry, &[]).await.is_success());
        assert_eq!(
            DiscoveryEntry::read_from_bytes(&queue.transport().data).unwrap().transport,
            254
        );
        assert_eq!(queue.outstanding(), 0);
    });
}
