"""One bad part costs that part, and the status tells of it. With real files and the program."""

import fcntl
import os
import subprocess

import pytest

from harness import MIB, Data, host_tool, wait_until
from harness.damage import bring_back, last_writes, pull_out, rot, take_away


def problems(appliance):
    return " ".join(f"{it['what']} {it['next']}" for it in appliance.status()["problems"])


def kinds(appliance, *wanted):
    return [event["event"] for event in appliance.events(*wanted)]


def add_second_array(appliance):
    drives = [appliance.blank_drive(f"e{number}.img", 64 * MIB) for number in range(3)]
    appliance.config["arrays"].append({"name": "second", "drives": [it.name for it in drives]})
    appliance.config["volumes"][0]["array"] = "main"
    appliance.config["volumes"].append({"name": "vol1", "array": "second", "size": "16MiB"})
    return drives


def be_a_folder(drive):
    drive.unlink()
    drive.mkdir()


def be_a_character_device(drive):
    drive.unlink()
    drive.symlink_to("/dev/null")


def be_wiped(drive):
    size = drive.stat().st_size
    os.truncate(drive, 0)
    os.truncate(drive, size)


@pytest.mark.parametrize(
    ("harm", "told"),
    [
        (be_a_folder, "directory"),
        (be_a_character_device, "neither a file nor a block device"),
        (be_wiped, "has no label"),
        (lambda drive: os.truncate(drive, 0), "only 0 bytes"),
        (lambda drive: os.truncate(drive, 100 * MIB), "too small"),
    ],
)
def test_a_broken_member_gives_a_degraded_array_and_is_named(appliance, data, harm, told):
    appliance.kill()
    harm(appliance.drives[1])
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    assert "d1.img" in problems(appliance) and told in problems(appliance)
    data.check()


def test_an_array_with_no_drives_costs_only_itself(appliance):
    drives = add_second_array(appliance)
    appliance.start()
    first, second = Data(appliance), Data(appliance, "vol1")
    first.write()
    second.write()
    appliance.kill()
    take_away(*drives)
    appliance.start()
    assert [array["state"] for array in appliance.status()["arrays"]] == ["healthy", "failed"]
    told = appliance.command("status").stdout + appliance.log()
    assert "e0.img" in told and "remora create" not in told
    first.check()
    appliance.command("volume", "create", "new", "--size=8M", "--array=main")
    namesake = appliance.command(
        "volume", "create", "vol1", "--size=8M", "--array=main", check=False
    )
    assert namesake.returncode == 3

    bring_back(*drives)
    wait_until(lambda: len(appliance.status()["volumes"]) == 3, "the second array's volume")
    second.check()
    assert not problems(appliance)


def test_an_array_that_is_refused_costs_only_itself(appliance):
    drives = add_second_array(appliance)
    appliance.create()
    for drive in drives:
        be_wiped(drive)
    appliance.start()
    assert [array["state"] for array in appliance.status()["arrays"]] == ["healthy", "failed"]
    Data(appliance).check()


def test_a_volume_waits_for_the_room_of_one_whose_deletion_was_cut_short(appliance):
    for drive in appliance.drives:
        os.truncate(drive, 256 << 30)
    appliance.start()
    size = appliance.array()["free_bytes"]
    appliance.command("volume", "create", "old", f"--size={size}")
    command = [appliance.program, "--socket", appliance.socket, "volume", "delete", "--yes", "old"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL):
        # Wherever the deletion has come to by the kill, the start must succeed.
        wait_until(
            lambda: appliance.array()["freeing_bytes"] + appliance.array()["free_bytes"],
            "the deletion",
        )
        appliance.kill()
    appliance.config["volumes"].append({"name": "new", "size": "512GiB"})
    appliance.start()
    Data(appliance).check()
    wait_until(lambda: len(appliance.status()["volumes"]) == 2, "the new volume", timeout=300)
    assert not problems(appliance)


def test_a_dead_spare_and_an_unused_drive_are_problems_until_they_are_dealt_with(appliance):
    spare = appliance.blank_drive("spare.img")
    array = appliance.config["arrays"][0]
    array["spares"] = [spare.name]
    appliance.start()
    assert not problems(appliance)
    spare.unlink()
    wait_until(lambda: "spare.img" in problems(appliance), "the dead spare")
    array["spares"].append(appliance.blank_drive("more.img").name)
    appliance.restart()
    assert "spare.img" in problems(appliance) and "more.img" in problems(appliance)
    assert appliance.command("status", "--check", check=False).returncode == 6

    appliance.command("drive", "add", "more.img")
    array["spares"].remove(spare.name)
    appliance.reload()
    assert not problems(appliance)
    assert kinds(appliance, "drive_absent", "drive_added") == ["drive_absent", "drive_added"]


def test_a_memory_drive_cannot_join_a_lasting_array(appliance):
    appliance.start()
    refusal = appliance.command("drive", "add", "--force", "memory:256MiB", check=False)
    assert refusal.returncode == 5 and "lost at every stop" in refusal.stderr
    assert len(appliance.array()["drives"]) == 5


def test_lost_data_is_named_through_restarts_until_it_is_rewritten(appliance, data):
    appliance.stop()
    rot(data, 2 * MIB, appliance.drives)
    appliance.start()
    read = ["qemu-io", "-f", "raw", "-c", "read 2M 4k", appliance.iscsi_url()]
    assert host_tool(*read, check=False).returncode != 0
    for _ in range(2):
        lost = appliance.array()["lost"]
        assert {"volume": "vol0", "offset_bytes": 2 * MIB, "length_bytes": 4096} in lost
        assert len(lost) == 4 and "Volume vol0 has lost data" in problems(appliance)
        appliance.restart()
    assert [event["volume"] for event in appliance.events("data_lost")] == ["vol0"]
    data.write()
    assert not problems(appliance)
    appliance.restart()
    assert not problems(appliance)


def test_a_failed_drive_helps_to_fill_its_successor(appliance, data):
    appliance.stop()
    rot(data, MIB, appliance.drives[:1])
    appliance.start()
    appliance.command("drive", "add", appliance.blank_drive("new.img"))
    appliance.command("drive", "fail", "d3.img")
    appliance.wait_for_state("healthy")
    appliance.stop()
    appliance.drives[3].unlink()
    appliance.start()
    data.check()
    told = kinds(appliance, "drive_failed", "rebuild_started", "rebuild_finished", "data_lost")
    assert sorted(told) == ["drive_failed", "rebuild_finished", "rebuild_started"]


def test_read_only_rescues_an_array_that_loses_a_second_member(appliance, data):
    appliance.command("drive", "fail", "d0.img")
    # No two journal copies are on these two, so the end of every lane can be proven.
    pull_out(appliance, appliance.drives[2])
    appliance.wait_for_state("failed")
    assert "--read-only" in problems(appliance)
    appliance.stop()
    left = [drive for drive in appliance.drives if drive.exists()]
    before = last_writes(left)

    appliance.config["volumes"].append({"name": "new", "size": "8MiB"})
    appliance.start("--read-only")
    data.check()
    write = ["qemu-io", "-f", "raw", "-c", "write 0 4k", appliance.iscsi_url()]
    assert host_tool(*write, check=False).returncode != 0
    assert appliance.command("volume", "create", "x", "--size=8M", check=False).returncode == 5
    assert "read-only" in problems(appliance) and appliance.array()["may_be_older"] is None
    appliance.stop()
    assert last_writes(left) == before


def test_an_unclean_stop_is_told_with_what_was_replayed(appliance, data):
    appliance.stop()
    appliance.start()
    assert not appliance.events("unclean_stop")
    appliance.restart()
    [event] = appliance.events("unclean_stop")
    assert event["array"] == "main" and event["journal_entries"] == 0


@pytest.mark.parametrize("count", [1, 3])
def test_drives_that_swap_names_between_arrays_are_found(appliance, count):
    others = add_second_array(appliance)
    appliance.start()
    appliance.stop()
    for ours, theirs in zip(appliance.drives, others[:count], strict=False):
        take_away(ours)
        theirs.rename(ours)
        ours.with_suffix(".away").rename(theirs)
    appliance.start()
    assert [array["state"] for array in appliance.status()["arrays"]] == ["healthy"] * 2
    wait_until(lambda: not problems(appliance), "the other names to be recognised")


def test_a_failed_spare_is_a_problem_under_its_configured_name_too(appliance):
    array = appliance.config["arrays"][0]
    array["spares"] = [appliance.blank_drive("spare.img").name]
    appliance.start()
    (appliance.folder / "alias").symlink_to("spare.img")
    array["spares"] = ["alias"]
    appliance.reload()
    wait_until(lambda: not problems(appliance), "the other name to be recognised")
    appliance.command("drive", "fail", appliance.array()["drives"][-1]["id"])
    wait_until(lambda: "alias" in problems(appliance), "the failed spare")


def test_a_busy_spare_does_not_stop_a_rescue_which_notices_a_drive_that_dies(appliance):
    spare = appliance.blank_drive("spare.img")
    appliance.config["arrays"][0]["spares"] = [spare.name]
    appliance.create()
    take_away(*appliance.drives[:2])
    with open(spare) as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        appliance.start("--read-only")
    assert "2 of its 5" in appliance.array()["reason"]
    appliance.drives[2].unlink()
    wait_until(lambda: "3 of its 5" in appliance.array()["reason"], "the third drive to be missed")
