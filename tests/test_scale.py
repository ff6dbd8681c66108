"""Space, memory and work follow what was written, and not the size of a drive or a volume."""

import struct
import tempfile
from pathlib import Path

import pytest

from harness import MIB, Data, host_tool, run, wait_until
from harness.hosts import IscsiHost, NvmeHost, block

TIB = 1 << 40
# With names of 217 bytes, one more would not fit in what a volume keeps of its reservations.
REGISTRANTS = 17


@pytest.fixture
def huge_drives(appliance):
    """Gives the array so many sparse drives of 122 TB, which tmpfs allows and ext4 does not."""
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="remora-") as folder:

        def use(count):
            drives = [str(Path(folder, f"d{number}")) for number in range(count)]
            try:
                for drive in drives:
                    appliance.blank_drive(drive, 122 * 10**12)
            except OSError as error:
                pytest.skip(f"/dev/shm has no files of 122 TB: {error}")
            appliance.config["arrays"][0]["drives"] = drives

        yield use


def used_bytes(appliance):
    return sum(drive.stat().st_blocks * 512 for drive in appliance.drives)


@pytest.mark.parametrize("how", ["discard", "delete"])
def test_sparse_files_shrink_when_space_is_freed(appliance, how):
    appliance.start()
    appliance.command("volume", "create", "big", "--size", "64MiB")
    kept, freed = Data(appliance), Data(appliance, "big", 64 * MIB)
    freed.write()
    kept.write()
    before = used_bytes(appliance)
    if how == "discard":
        url = appliance.iscsi_url("big")
        host_tool("qemu-io", "-f", "raw", "-d", "unmap", "-c", "discard 0 64M", url)
    else:
        wait_until(lambda: not appliance.volume("big")["hosts"], "the host to go")
        appliance.command("volume", "delete", "big", "--yes")
    # With its parity, the volume took 80 MiB.
    wait_until(lambda: used_bytes(appliance) < before - 72 * MIB, "the files to shrink")
    kept.check_drives()


def test_an_empty_array_of_petabytes_takes_little_memory_and_no_work(appliance, huge_drives):
    huge_drives(32)
    appliance.config["volumes"][0]["size"] = "3000TiB"
    appliance.start()
    status = appliance.status()
    assert status["arrays"][0]["capacity_bytes"] > 0.97 * 31 * 122 * 10**12

    host, last = IscsiHost(appliance, 1), 3000 * TIB // 512 - 1
    assert host.write(last, block(7)) == host.GOOD
    host.close()
    discarder, blocks = NvmeHost(appliance), TIB // 512
    for number in range(80):
        deallocate = struct.pack("<4xIQ", blocks, number * blocks)
        discarder.queue.submit(0x09, 1, struct.pack("<II", 0, 4), deallocate)
        assert discarder.queue.completion()[1] == 0
    host = IscsiHost(appliance, 1)
    assert host.read(last) == block(7)
    appliance.command("volume", "create", "other", "--size", "80TiB")
    appliance.command("volume", "delete", "other", "--yes")

    array = appliance.array()
    assert array["free_bytes"] == status["arrays"][0]["free_bytes"]
    assert array["map_memory_bytes"] < 4 * MIB and array["drive_bytes_written"] < 64 * MIB
    assert appliance.memory("VmHWM") - status["memory"]["reserved_bytes"] < 512 * MIB
    host.close()
    discarder.close()


def test_a_map_that_could_outgrow_the_memory_starts_with_a_warning(appliance, huge_drives):
    huge_drives(3)
    limited = ["prlimit", f"--data={2 << 30}", appliance.program]
    warnings = run([*limited, "check", appliance.write_config()]).stderr
    assert "writes to new places would be refused" in warnings
    appliance.create()
    appliance.launch(*limited, "serve", appliance.config_path)
    data = Data(appliance)
    data.write()
    data.check()

    limited[1] = f"--data={appliance.status()['memory']['reserved_bytes'] + 8 * MIB}"
    refusal = run([*limited, "check", appliance.config_path], check=False)
    assert refusal.returncode == 2 and "needs at least 16 MiB" in refusal.stderr


def test_a_delete_that_meets_other_changes_and_a_stop_ends_all_the_same(appliance, huge_drives):
    huge_drives(3)
    appliance.start()
    free_bytes = appliance.array()["free_bytes"]
    appliance.command("volume", "create", "wide", "--size", "1TiB")
    host = IscsiHost(appliance, 1, appliance.volume("wide")["iqn"])
    places = range(0, 1500 * 8192, 8192)
    assert all(host.write(lba, block(1)) == host.GOOD for lba in places)
    host.close()
    wait_until(lambda: not appliance.volume("wide")["hosts"], "the host to go")

    with appliance.begin("volume", "delete", "wide", "--yes") as deletion:
        wait_until(lambda: appliance.api("GET", "/v1/volumes/wide")[0] == 404, "the name to go")
        assert appliance.api("PUT", "/v1/volumes/wide", {"size_bytes": MIB})[0] == 200
        appliance.stop()
        assert deletion.wait(60) in (0, 3)
    appliance.start()
    assert appliance.volume("wide")["size_bytes"] == MIB
    appliance.command("volume", "delete", "wide", "--yes")
    wait_until(lambda: appliance.array()["free_bytes"] == free_bytes, "the space")
    assert appliance.array()["mapped_bytes"] == 0


def test_many_volumes_keep_the_largest_reservations(appliance):
    appliance.config["volumes"] = [{"name": f"v{number}", "size": "1MiB"} for number in range(64)]
    appliance.start()
    targets = [volume["iqn"] for volume in appliance.status()["volumes"]]

    def register_all(iqn):
        """As many long names as are kept. Only the last registration asks for that."""
        for key in range(1, REGISTRANTS + 1):
            host = IscsiHost(appliance, f"{key:0>200}", iqn)
            assert host.reserve_out(0, 0, key, persist=key == REGISTRANTS) == host.GOOD
            host.close()

    for iqn in targets:
        register_all(iqn)
    surplus = IscsiHost(appliance, "x" * 200, targets[0])
    assert surplus.reserve_out(0, 0, 99, persist=True) == surplus.CHECK_CONDITION
    surplus.close()
    appliance.restart()
    for iqn in targets:
        host = IscsiHost(appliance, 1, iqn)
        assert sorted(host.keys()) == list(range(1, REGISTRANTS + 1))
        host.close()
