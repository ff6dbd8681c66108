//! Opening files, and what happens to them while they are open.

mod common;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use common::{LoopDevice, Refusal, on_reactors, resize, sparse_file};
use remora_drives::Durability::Durable;
use remora_drives::{DriveError, Opener, SystemOpener, foreign_content};
use remora_loop::sleep;
use remora_pages::{Page, PageMut};

const PAGES: u64 = 4099;

/// Runs `test` with an opener, and the path of the blank file that it knows as `d.img`.
fn run(refusals: &[Refusal], test: impl AsyncFnOnce(SystemOpener, PathBuf) + Send + 'static) {
    let folder = common::folder();
    let (opener, path) = (SystemOpener::new(folder.path()), folder.path().join("d.img"));
    sparse_file(&path, PAGES);
    on_reactors(refusals, move || async move { test(opener, path).await });
}

#[test]
fn a_refusal_says_what_is_wrong() {
    run(&[], async |opener, path| {
        File::create(path.with_file_name("empty")).unwrap();
        fs::hard_link(&path, path.with_file_name("hard")).unwrap();
        symlink(&path, path.with_file_name("soft")).unwrap();
        let _held = opener.open("d.img").await.unwrap();
        for (name, complaint) in [
            ("none.img", "drive none.img is absent: "),
            ("empty", "it has only 0 bytes"),
            (".", "neither a file nor a block device"),
            ("hard", "drive hard is listed twice: it is already open as d.img"),
            ("soft", "drive soft is listed twice: it is already open as d.img"),
            ("memory:lots", "`lots` is not a size"),
            ("vfio:left", "`left` is not a PCI address"),
            ("vfio:ffff:ff:1f.7", "is absent: there is no PCI device ffff:ff:1f.7"),
            ("spdk:", if cfg!(feature = "spdk") { "`trtype`" } else { "--features spdk" }),
        ] {
            let error = opener.open(name).await.unwrap_err();
            assert!(error.to_string().contains(complaint), "{error}");
            assert_eq!(error.is_absent(), complaint.contains("absent"));
            assert_eq!(error.is_broken(), ["empty", "."].contains(&name));
        }
    });
}

#[test]
fn a_file_that_can_only_be_read_is_broken_and_one_that_cannot_is_a_mistake() {
    run(&[Refusal::Privilege], async |opener, path| {
        fs::set_permissions(&path, fs::Permissions::from_mode(0o444)).unwrap();
        let error = opener.open("d.img").await.unwrap_err();
        assert!(error.is_broken() && error.to_string().contains("read-only"), "{error}");
        let queue = opener.open_read_only("d.img").await.unwrap().open_queue().unwrap();
        queue.read(0, 1).await.unwrap();
        drop(queue);

        fs::set_permissions(&path, fs::Permissions::from_mode(0o000)).unwrap();
        let error = opener.open("d.img").await.unwrap_err();
        assert!(!error.is_broken() && error.to_string().contains("no permission"), "{error}");
    });
}

#[test]
fn a_locked_file_is_waited_for_and_then_refused() {
    run(&[], async |opener, path| {
        let holder = File::open(path).unwrap();
        holder.lock().unwrap();
        assert!(opener.open("d.img").await.unwrap_err().is_busy());

        let opening = remora_loop::spawn(opener.open("d.img"));
        sleep(Duration::from_millis(200)).await;
        holder.unlock().unwrap();
        let _drive = opening.await.unwrap();
        assert!(holder.try_lock().is_err());
    });
}

#[test]
fn a_reader_keeps_a_writer_out_and_a_peek_does_not() {
    run(&[], async |opener, path| {
        let (reader, peeker) = (opener.clone().read_only(), opener.clone().peeking());
        let _peeked = peeker.open("d.img").await.unwrap();
        let served = opener.open("d.img").await.unwrap().open_queue().unwrap();
        served.write(0, &[PageMut::copy_of(&[7; 4096]).freeze()], Durable).await.unwrap();
        assert!(reader.open("d.img").await.unwrap_err().is_listed_twice());
        let peeked = peeker.open("d.img").await.unwrap();
        drop(served);

        for drive in [peeked, reader.open("d.img").await.unwrap()] {
            let queue = drive.open_queue().unwrap();
            assert_eq!(queue.write(0, &[Page::zero()], Durable).await, Err(DriveError::Medium));
            assert_eq!(queue.discard(0..1).await, Err(DriveError::Medium));
            queue.flush().await.unwrap();
            assert_eq!(queue.read(0, 1).await.unwrap()[0][0], 7);
            assert!(File::open(&path).unwrap().try_lock().is_err());
        }
    });
}

#[test]
fn a_file_that_is_deleted_or_cut_short_is_gone() {
    let harms: [fn(PathBuf); 2] =
        [|path| fs::remove_file(path).unwrap(), |path| drop(File::create(path).unwrap())];
    for (harm, refusals) in harms.into_iter().zip([&[][..], &[Refusal::IoUring]]) {
        run(refusals, async move |opener, path| {
            let queue = opener.open("d.img").await.unwrap().open_queue().unwrap();
            harm(path);
            let start = Instant::now();
            while queue.write(0, &[Page::zero()], Durable).await != Err(DriveError::Gone) {
                assert!(start.elapsed().as_secs() < 20);
                sleep(Duration::from_millis(10)).await;
            }
            assert_eq!(queue.read(0, 1).await.unwrap_err(), DriveError::Gone);
        });
    }
}

#[test]
fn a_read_across_a_new_end_is_never_half_filled() {
    run(&[], async |opener, path| {
        let queue = opener.open("d.img").await.unwrap().open_queue().unwrap();
        File::options().write(true).open(path).unwrap().set_len(3 * 4096).unwrap();
        assert_eq!(queue.read(0, 8).await.unwrap_err(), DriveError::Gone);
    });
}

#[test]
fn a_file_that_loses_what_it_had_gained_is_gone_and_no_smaller() {
    run(&[], async |opener, path| {
        let drive = opener.open("d.img").await.unwrap();
        resize(&path, 2 * PAGES);
        assert_eq!(drive.refresh_pages().await, 2 * PAGES);
        resize(&path, PAGES);
        assert_eq!(drive.refresh_pages().await, 2 * PAGES);
        assert_eq!(drive.open_queue().unwrap().flush().await, Err(DriveError::Gone));
    });
}

/// Writes 16 MiB to a drive and discards them. Says whether the file under it then shrank.
async fn discard_shrinks(opener: &SystemOpener, name: &str, path: &Path) -> bool {
    let queue = opener.open(name).await.unwrap().open_queue().unwrap();
    queue.write(0, &vec![PageMut::copy_of(&[1; 4096]).freeze(); 4096], Durable).await.unwrap();
    let before = fs::metadata(path).unwrap();
    queue.discard(0..4096).await.unwrap();
    queue.read(0, 1).await.unwrap();
    let after = fs::metadata(path).unwrap();
    assert_eq!(after.len(), before.len());
    after.blocks() <= before.blocks() / 2
}

#[test]
fn a_discard_gives_space_back() {
    for refusals in [&[][..], &[Refusal::IoUring], &[Refusal::DirectIo]] {
        run(refusals, async |opener, path| assert!(discard_shrinks(&opener, "d.img", &path).await));
    }
}

#[test]
fn a_discard_reaches_a_block_device() {
    run(&[], async |opener, path| {
        let Some(device) = LoopDevice::over(&path) else { return };
        assert!(discard_shrinks(&opener, &device.name, &path).await);
    });
}

#[test]
fn a_discard_that_is_declined_is_no_error() {
    for error in
        [libc::EOPNOTSUPP, libc::ENOSYS, libc::EPERM, libc::EINVAL, libc::ENOSPC, libc::EIO]
    {
        run(&[Refusal::Holes(error)], async |opener, path| {
            assert!(!discard_shrinks(&opener, "d.img", &path).await);
        });
    }
}

async fn content_of(opener: &SystemOpener) -> Option<String> {
    let drive = opener.open("d.img").await.unwrap();
    foreign_content(&drive.open_queue().unwrap(), drive.info()).await.unwrap()
}

#[test]
fn what_real_tools_write_is_recognised() {
    for (tool, expected) in [("mkfs.ext4", "ext4"), ("mkswap", "swap")] {
        run(&[], async move |opener, path| {
            match Command::new(format!("/sbin/{tool}")).arg(path).output() {
                Ok(_) => assert!(content_of(&opener).await.unwrap().contains(expected)),
                Err(error) => common::left_out(&format!("recognising the work of {tool}: {error}")),
            }
        });
    }
}

#[test]
fn signatures_are_found_at_both_ends() {
    const END: u64 = PAGES * 4096;
    const MD: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
    run(&[], async |opener, path| {
        let file = File::options().write(true).open(path).unwrap();
        for (offset, magic, expected) in [
            (4096, MD, "md"),
            (END - 8192, MD, "md"),
            (END / 65536 * 65536 - 65536, MD, "md"),
            (512, b"LABELONE", "LVM"),
            (0, b"LUKS\xba\xbe", "LUKS"),
            (END - 512, b"EFI PART", "GPT"),
            (510, b"\x55\xaa", "MBR"),
            (141 << 10, &0x00ba_b10c_u64.to_le_bytes(), "ZFS"),
        ] {
            assert_eq!(content_of(&opener).await, None);
            file.write_all_at(magic, offset).unwrap();
            assert!(content_of(&opener).await.unwrap().contains(expected), "{expected}");
            file.write_all_at(&vec![0; magic.len()], offset).unwrap();
        }
    });
}
