"""Assembly after a bad day, with real files and the real program. No case needs `--force`."""

import mmap
import os
import struct
from pathlib import Path

import pytest

from guest.machine import Machine
from harness import MIB, Appliance, Data, Guest, binary, host_tool, run, wait_until
from harness.damage import away, bring_back, copy, last_writes, pull_out, take_away
from harness.hosts import IscsiHost


def drive_state(appliance, drive):
    return next(it["state"] for it in appliance.array()["drives"] if it["name"] == str(drive))


def check_without(appliance, data, drive):
    """With one member gone, the data is right only if each of the others is."""
    appliance.kill()
    take_away(drive)
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    data.check()


def test_members_are_known_by_their_labels(appliance, data):
    appliance.kill()
    names = ["e.img", "d0.img", "c.img", "d2.img", "a.img"]
    take_away(*appliance.drives)
    for drive, name in zip(appliance.drives, names, strict=True):
        away(drive).rename(appliance.folder / name)
    appliance.config["arrays"][0]["drives"] = sorted(names)
    appliance.start()
    assert appliance.array()["state"] == "healthy"
    data.check()


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_one_member_absent_starts_degraded(appliance, data, ending):
    getattr(appliance, ending)()
    take_away(appliance.drives[2])
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    data.check()
    status = appliance.command("status", "--check", check=False)
    assert status.returncode == 6
    assert "d2.img" in status.stdout and "remora drive add" in status.stdout


@pytest.mark.parametrize("while_serving", [False, True])
def test_a_stale_member_is_rebuilt_and_not_read(appliance, data, while_serving):
    check_without(appliance, data, appliance.drives[1])
    data.write()
    bring_back(appliance.drives[1])
    if not while_serving:
        appliance.restart()
    data.check()
    appliance.wait_for_state("healthy")
    assert appliance.array()["repairs"]["data_pages"] == 0
    check_without(appliance, data, appliance.drives[3])


def test_a_stale_member_cannot_stand_in_for_a_current_one(appliance, data):
    first, second = appliance.drives[:2]
    check_without(appliance, data, first)
    data.write()
    appliance.kill()
    bring_back(first)
    take_away(second)
    appliance.start()
    assert appliance.array()["state"] == "failed"
    assert second.name in appliance.array()["reason"]
    bring_back(second)
    appliance.wait_for_state("healthy")
    check_without(appliance, data, appliance.drives[4])


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_old_copy_of_a_member_shows_as_stale(appliance, data, ending):
    drive = appliance.drives[0]
    appliance.stop()
    copy(drive, away(drive))
    appliance.start()
    data.write()
    getattr(appliance, ending)()
    bring_back(drive)
    appliance.start()
    data.check()
    appliance.wait_for_state("healthy")
    assert appliance.array()["repairs"]["data_pages"] == 0
    check_without(appliance, data, appliance.drives[1])


def test_a_member_that_an_operator_failed_stays_out(appliance, data):
    for _ in range(2):
        appliance.command("drive", "fail", "d3.img")
    second = appliance.command("drive", "fail", "d0.img", check=False)
    assert second.returncode == 5
    appliance.restart()
    data.write()
    assert appliance.array()["state"] == "degraded"
    assert drive_state(appliance, appliance.drives[3]) == "failed"
    data.check()


def test_a_member_that_keeps_dropping_out_stays_out(appliance, data):
    drive = appliance.drives[4]
    for _ in range(3):
        appliance.wait_for_state("healthy")
        pull_out(appliance, drive)
        appliance.wait_for_state("degraded")
        bring_back(drive)
    appliance.restart()
    assert drive_state(appliance, drive) == "failed"
    data.check()


def test_with_two_members_absent_the_array_waits_and_writes_nothing(appliance, data):
    absent, present = appliance.drives[:2], appliance.drives[2:]
    appliance.kill()
    take_away(*absent)
    blank = appliance.blank_drive("blank.img")
    before = last_writes([*present, blank])
    appliance.start()
    assert appliance.array()["state"] == "failed"
    told = appliance.command("status").stdout
    assert all(drive.name in told for drive in absent)

    assert appliance.command("drive", "add", blank, check=False).returncode == 3
    assert appliance.command("volume", "delete", "--yes", "other", check=False).returncode == 3
    appliance.stop()
    appliance.start()
    assert last_writes([*present, blank]) == before

    bring_back(*absent)
    appliance.wait_for_state("healthy")
    wait_until(lambda: appliance.status()["volumes"], "the volume")
    data.check()


def test_lost_journal_records_wait_for_the_operators_word(appliance, data):
    # A clean stop empties the journal, and one reactor has one lane.
    appliance.stop()
    appliance.config["reactors"]["cores"][1:] = []
    appliance.start()
    first = len(data.expected)
    # Lower patterns are in `data`, and old records of those may still be in the journal's space.
    writes = [f"-cwrite -P {number} {first + number * 8192} 4k" for number in range(41, 251)]
    host_tool("qemu-io", "-f", "raw", *writes, appliance.iscsi_url())
    appliance.kill()
    # A record's header lies before its page, and the journal within a drive's first 40 MiB.
    for drive in appliance.drives:
        with open(drive, "r+b") as file, mmap.mmap(file.fileno(), 40 * MIB) as bytes_:
            for number in range(42, 240):
                if (place := bytes_.find(bytes([number]) * 4096)) >= 0:
                    bytes_[place - 4096 : place + 4096] = bytes(8192)

    appliance.start()
    assert appliance.array()["state"] == "failed"
    assert "--accept-journal-loss" in appliance.command("status").stdout
    appliance.stop()
    appliance.start("--accept-journal-loss")
    appliance.stop()
    appliance.start()
    assert appliance.array()["state"] == "healthy"
    data.check()
    reads = [f"-cread -P 0 {first + 42 * 8192} 4k", f"-cread -P 250 {first + 250 * 8192} 4k"]
    assert "failed" not in host_tool("qemu-io", "-f", "raw", *reads, appliance.iscsi_url()).stdout


def test_all_members_vanish_while_serving_and_come_back(appliance, data):
    pull_out(appliance, *appliance.drives)
    appliance.wait_for_state("failed")
    for command in ("write 16M 4k", "read 0 4k"):
        access = ["qemu-io", "-f", "raw", "-c", command, appliance.iscsi_url()]
        assert host_tool("timeout", 2, *access, check=False).returncode != 0
    bring_back(*appliance.drives)
    appliance.wait_for_state("healthy")
    data.check()
    data.write()
    check_without(appliance, data, appliance.drives[0])


def test_an_array_that_another_node_has_served_comes_back_as_it_is_now(appliance, data):
    host = IscsiHost(appliance, 1)
    pull_out(appliance, *appliance.drives)
    appliance.wait_for_state("failed")
    (appliance.folder / "other").mkdir()
    other = Appliance(appliance.folder / "other")
    other.created = True
    for ours, theirs in zip(appliance.drives, other.drives, strict=True):
        away(ours).rename(theirs)
    try:
        other.start()
        data.appliance = other
        data.write()
        rival = IscsiHost(other, 2)
        assert rival.reserve_out(0, 0, 0xA, persist=True) == rival.reserve_out(1, 0xA) == host.GOOD
    finally:
        other.close()
    for ours, theirs in zip(appliance.drives, other.drives, strict=True):
        theirs.rename(ours)

    appliance.wait_for_state("healthy")
    assert host.input.read() == b"", "hosts must attach again"
    data.appliance = appliance
    wait_until(lambda: appliance.status()["volumes"], "the volume")
    data.check()
    assert IscsiHost(appliance, 1).write(0, bytes(512)) == host.CONFLICT


def test_serve_never_formats(appliance):
    before = last_writes(appliance.drives)
    refusal = appliance.command("serve", appliance.write_config(), check=False)
    assert refusal.returncode != 0 and "remora create" in refusal.stderr
    assert last_writes(appliance.drives) == before


def hold_an_array(appliance, drive):
    others = [appliance.blank_drive(name).name for name in ("x.img", "y.img")]
    other = appliance.folder / "other.yaml"
    other.write_text(f"arrays: [{{name: other, drives: {[drive.name, *others]}}}]")
    appliance.command("create", other)


def hold_ext4(_, drive):
    host_tool("mkfs.ext4", "-q", drive)


def hold_a_partition_table(_, drive):
    host_tool("sh", "-c", f"printf 'n\\np\\n1\\n\\n\\nw\\n' | busybox fdisk {drive} || true")


def hold_lvm(_, drive):
    with open(drive, "r+b") as file:
        file.seek(512)
        file.write(struct.pack("<8sQII8s", b"LABELONE", 1, 0, 32, b"LVM2 001"))


def be_too_small(_, drive):
    os.truncate(drive, MIB)


def be_a_member_by_another_name(appliance, drive):
    drive.unlink()
    drive.symlink_to(appliance.drives[0])


@pytest.mark.parametrize(
    ("prepare", "found"),
    [
        (hold_an_array, "array other"),
        (hold_ext4, "ext4"),
        (hold_a_partition_table, "partition table"),
        (hold_lvm, "LVM"),
        (be_too_small, "too small"),
        (be_a_member_by_another_name, "d0.img"),
    ],
)
def test_a_drive_that_is_not_free_is_refused_with_what_was_found(appliance, prepare, found):
    drive = appliance.blank_drive("odd.img")
    prepare(appliance, drive)
    appliance.config["arrays"][0]["drives"].append(drive.name)
    before = last_writes([*appliance.drives, drive])
    refusal = appliance.command("create", appliance.write_config(), check=False)
    assert refusal.returncode != 0 and found in refusal.stderr
    assert last_writes([*appliance.drives, drive]) == before

    appliance.config["arrays"][0]["drives"].pop()
    appliance.start()
    answer = appliance.command("drive", "add", drive, check=False)
    assert len(appliance.array()["drives"]) == 5
    if not drive.is_symlink():  # To add a member again is to repeat a call, which is no error.
        assert answer.returncode != 0 and found in answer.stderr
        assert last_writes([drive]) == before[-1:]


def test_create_destroys_an_array_only_by_force(appliance, data):
    appliance.stop()
    assert "--force" in appliance.command("create", appliance.config_path, check=False).stderr
    appliance.start()
    data.check()
    assert appliance.command("create", "--force", "remora.yaml", check=False).returncode == 5
    appliance.stop()
    appliance.command("create", "--force", appliance.config_path)
    appliance.start()
    Data(appliance).check()


def test_block_devices_that_linux_uses_are_refused(appliance):
    drives = [appliance.blank_drive(f"nvme{number}.img", 64 * MIB) for number in range(6)]
    Guest(appliance.folder, Machine(nvme=drives)).run("scripts/drives-in-use.sh", binary())


def crc32c(content):
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def test_a_newer_format_is_refused_by_name(appliance):
    appliance.create()
    label = struct.pack("<II16s", 99, 0, bytes(16))
    for drive in appliance.drives:
        size = drive.stat().st_size
        with open(drive, "r+b") as file:
            for place in (0, MIB // 2, size - MIB, size - MIB // 2):
                file.seek(place)
                file.write(b"REMORA\0L" + struct.pack("<I", crc32c(label)) + label)
    before = last_writes(appliance.drives)
    for command in ("serve", "create"):
        refusal = appliance.command(command, appliance.config_path, check=False)
        assert refusal.returncode != 0 and "version 99" in refusal.stderr
    assert last_writes(appliance.drives) == before


def test_nothing_acknowledged_is_lost_when_the_file_system_fills_up(appliance):
    namespace = ["unshare", "--map-root-user", "--mount"]
    if run([*namespace, "true"], check=False).returncode != 0:
        pytest.skip("a small file system takes a user namespace, and this user may not make one")
    small = appliance.folder / "small"
    small.mkdir()
    names = [f"small/d{number}.img" for number in range(5)]
    appliance.config["arrays"][0]["drives"] = names
    script = (
        f"mount -t tmpfs -o size=96M small small && truncate -s 256M {' '.join(names)} && "
        'head -c 48M /dev/zero >small/ballast && "$0" create "$1" && exec "$0" serve "$1"'
    )
    appliance.launch(*namespace, "sh", "-c", script, appliance.program, appliance.write_config())
    data = Data(appliance)
    data.write()

    flood = ["qemu-io", "-f", "raw", "-c", "write -P 7 32M 64M", appliance.iscsi_url()]

    def fills_up():
        assert host_tool("timeout", 5, *flood, check=False).returncode != 0
        return "full" in appliance.command("status").stdout

    wait_until(fills_up, "status to tell why")

    Path(f"/proc/{appliance.process.pid}/root{small}/ballast").unlink()
    appliance.wait_for_state("healthy")
    data.check()
    data.write()
    appliance.command("scrub", "--wait")
