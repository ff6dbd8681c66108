//! Seeded streams of nearly valid input. `REMORA_SEEDS=100000` runs more of them.

use std::future::poll_fn;

use fastrand::Rng;
use remora_pages::PageMut;

use super::*;

/// What recycled pages hold. No input has it, so it must never come out.
const STALE: u8 = 0xee;

const OPCODES: &[u8] = &[
    0x00, 0x03, 0x08, 0x0a, 0x12, 0x15, 0x16, 0x17, 0x1a, 0x1b, 0x1d, 0x1e, 0x25, 0x28, 0x2a, 0x2e,
    0x2f, 0x34, 0x35, 0x37, 0x41, 0x42, 0x4d, 0x55, 0x56, 0x57, 0x5a, 0x5e, 0x5f, 0x83, 0x84, 0x88,
    0x89, 0x8a, 0x8b, 0x8e, 0x8f, 0x90, 0x91, 0x93, 0x9e, 0xa0, 0xa3, 0xa8, 0xaa, 0xae, 0xaf, 0xb7,
];

const KEYS: &[&str] = &[
    "InitiatorName=a",
    "InitiatorName=",
    "SessionType=Discovery",
    "AuthMethod=CHAP",
    "AuthMethod=None",
    "CHAP_A=7,5",
    "CHAP_N=user",
    "CHAP_R=0x00",
    "CHAP_R=0b",
    "CHAP_I=1",
    "CHAP_C=0x1",
    "CHAP_C=é",
    "SendTargets=All",
    "SendTargets=",
    "MaxBurstLength=512",
    "FirstBurstLength=0x400",
    "MaxRecvDataSegmentLength=513",
    "MaxRecvDataSegmentLength=0",
    "InitialR2T=No",
    "ImmediateData=No",
    "X-a=b",
    "=",
];

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("REMORA_SEEDS").map_or(300, |count| count.parse().unwrap())
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Mostly zeros, and otherwise values that mean something to some field.
fn sparse(random: &mut Rng, length: usize) -> Vec<u8> {
    let telling = [1, 1, 2, 3, 6, 8, 0x0a, 0x0c, 0x10, 0x12, 0x18, 0x3f, 0x83, 0xb0, 0xff];
    (0..length).map(|_| if random.u8(..5) == 0 { pick(random, &telling) } else { 0 }).collect()
}

fn any_text(random: &mut Rng) -> String {
    (0..random.u8(..4)).map(|_| format!("{}\0", pick(random, KEYS))).collect()
}

/// A command, and all the data that goes with it. Half have lengths that agree with each other.
fn any_command(random: &mut Rng, tag: u32) -> (Header, Vec<u8>) {
    let mut cdb = sparse(random, 16);
    cdb[0] = pick(random, OPCODES);
    let mut length = pick(random, &[0, 24, 200, 512, 1024, 4096, 8192]);
    if random.bool() {
        let place = [4, 8, 8, 0, 13, 9][usize::from(cdb[0] >> 5)];
        let is_list = matches!(cdb[0], 0x15 | 0x42 | 0x55 | 0x5f | 0x83);
        cdb[2..].fill(0);
        cdb[place] = if is_list { pick(random, &[16, 20, 24, 24, 76]) } else { 1 };
        cdb[if is_list { 2 } else { place - 3 }] = random.u8(..9);
        length = if is_list { cdb[place].into() } else { pick(random, &[512, 512, 1024]) };
    }
    let direction = pick(random, &[WRITE, WRITE, READ, READ, flag::FINAL, READ | WRITE]);
    let data = sparse(random, if direction & flag::WRITE == 0 { 0 } else { length as usize });
    (command(direction | random.u8(..4), tag, length, &cdb), data)
}

fn poison_free_pages() {
    let mut pages: Vec<_> = (0..32).map(|_| PageMut::recycled()).collect();
    pages.iter_mut().for_each(|page| page.fill(STALE));
}

async fn next_clean(peer: &mut Peer, patience: Duration) -> Option<Header> {
    let (header, data) = peer.next_within(patience).await?;
    assert!(!data.windows(8).any(|run| run == [STALE; 8]), "leftover bytes in {header:?}");
    Some(header)
}

/// The connection ends, and lets go of everything.
async fn close(mut peer: Peer) {
    peer.connection.close();
    poll_fn(|context| peer.connection.poll_drained(context)).await;
}

#[test]
fn any_command_gets_one_status_and_no_more_data_than_it_has_room_for() {
    for seed in seeds() {
        simulate(seed, Access::Anyone, |blocks| async move {
            let (mut peer, random) =
                (Peer::attach(&blocks, "a", "").await, &mut Rng::with_seed(seed));
            for tag in 0..100 {
                poison_free_pages();
                let (header, data) = any_command(random, tag);
                peer.send(header, &data);
                let mut received = 0;
                loop {
                    let reply = next_clean(&mut peer, Duration::from_secs(60)).await.unwrap();
                    assert_eq!(reply.task_tag(), tag, "seed {seed}");
                    match reply.opcode() {
                        opcode::DATA_IN => received += reply.data_length(),
                        other => break assert_eq!(other, opcode::SCSI_RESPONSE, "seed {seed}"),
                    }
                    if reply.has(flag::STATUS) {
                        break;
                    }
                }
                assert!(received <= header.expected_length(flag::READ) as usize, "seed {seed}");
            }
            close(peer).await;
        });
    }
}

fn any_pdu(random: &mut Rng, r2t: Option<Header>) -> (Header, Vec<u8>) {
    let tag = random.u32(..200);
    let (mut header, mut data) = match (random.u8(..16), r2t) {
        (0..8, Some(r2t)) => {
            (data_for(&r2t), sparse(random, r2t.get(Field::DESIRED_LENGTH) as usize))
        }
        (8, _) => (ping(tag), sparse(random, 9)),
        (9, _) => {
            let request = Header::new(opcode::TASK_MANAGEMENT, flag::FINAL | random.u8(..7), tag);
            (request.with(Field::REFERENCED_TAG, random.u32(..200)), Vec::new())
        }
        (10, _) => {
            let request = Header::new(opcode::TEXT, pick(random, &[0, 0x40, 0x80]), tag);
            (request.with(Field::TRANSFER_TAG, NO_TAG), any_text(random).into())
        }
        _ => any_command(random, tag),
    };
    if random.u8(..3) == 0 && header.opcode() == opcode::SCSI_COMMAND {
        data.truncate(random.usize(..=data.len()));
    }
    if random.u8(..12) == 0 {
        header.0[pick(random, &[0, 1, 1, 1, 9, 19, 20, 23, 35, 39, 43])] ^= 1 << random.u8(..8);
    }
    (header, data)
}

#[test]
fn any_pdus_get_well_formed_answers_and_harm_no_other_host() {
    for seed in seeds() {
        simulate(seed, Access::Anyone, |blocks| async move {
            let random = &mut Rng::with_seed(seed);
            let keys =
                pick(random, &["", "InitialR2T=No\0DataDigest=CRC32C\0", "MaxBurstLength=512\0"]);
            let (mut peer, mut r2ts) = (Peer::attach(&blocks, "a", keys).await, Vec::new());
            for _ in 0..200 {
                poison_free_pages();
                let (header, data) = any_pdu(random, r2ts.pop());
                peer.send(header, &data);
                let patience = slow::DELAY * random.u32(..3) / 4;
                while let Some(reply) = next_clean(&mut peer, patience).await {
                    r2ts.extend((reply.opcode() == opcode::R2T).then_some(reply));
                }
            }
            close(peer).await;
            Peer::attach(&blocks, "b", "").await;
        });
    }
}

#[test]
fn no_login_without_the_secret_gets_in() {
    simulate(0, login::chap_rules(), |blocks| async move {
        for seed in seeds().flat_map(|seed| seed * 20..seed * 20 + 20) {
            let (mut peer, random) = (Peer::connect(), &mut Rng::with_seed(seed));
            let mut script =
                [names(&blocks, "a") + "AuthMethod=CHAP\0", "CHAP_A=5\0".into()].into_iter();
            while !peer.connection.has_said_all() {
                let text = script.next().filter(|_| random.u8(..8) > 0).unwrap_or_default()
                    + &any_text(random);
                let flags = pick(random, &[0, 0, 0x81, 0x81, 0x83, 0x87, 0x40, 0x04]);
                peer.send(login(flags), text.as_bytes());
                assert!(!peer.expect(opcode::LOGIN_RESPONSE).await.has(flag::FINAL), "seed {seed}");
            }
        }
    });
}
