"""Drives that need a guest or a second process: block devices, `vfio:` and `spdk:`."""

import json
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sanitizer
from guest.machine import Machine
from harness import ROOT, Appliance, Data, Guest, binary, host_tool, wait_until
from harness.appliance import MIB
from harness.relay import DWORD10, OPCODE, Relay
from harness.spdk import SpdkTarget
from harness.tools import run

HAS_SPDK = bool(os.environ.get("REMORA_HAS_SPDK"))
SPDK_PCIE = "spdk:trtype:PCIe traddr:"
GET_LOG_PAGE, IDENTIFY = 0x02, 0x06
LARGE_BLOCKS = ",logical_block_size=4096,physical_block_size=4096"


def blank_files(folder: Path, count: int, size: int = 64 * MIB) -> list[Path]:
    files = [folder / f"member{number}.img" for number in range(count)]
    for file in files:
        file.touch()
        os.truncate(file, size)
    return files


@pytest.fixture(scope="module")
def conformance() -> Path:
    """The drives' conformance test, as `tests/run sanitizer` builds it."""
    command = ["cargo", "test", *sanitizer.cargo_arguments(HAS_SPDK), "--test", "conformance"]
    command += ["--no-run", "--message-format=json"]
    built = run(command, folder=ROOT, timeout=1200, environment=sanitizer.environment())
    messages = map(json.loads, built.stdout.splitlines())
    return next(
        Path(message["executable"])
        for message in messages
        if message.get("executable") and "/drives#" in message["package_id"]
    )


@pytest.fixture
def targets(folder: Path) -> Iterator[list[SpdkTarget]]:
    """Four other nodes with a drive each, not yet started."""
    targets = [SpdkTarget(file) for file in blank_files(folder, 4)]
    yield targets
    for target in targets:
        target.kill()


@pytest.fixture
def relay(targets: list[SpdkTarget]) -> Iterator[Relay]:
    """Another way to the first target."""
    relay = Relay(targets[0])
    yield relay
    relay.close()


def start_all(targets: list[SpdkTarget]) -> None:
    for target in targets:
        target.start()
    for target in targets:
        target.wait()


def test_local_nvme_conforms(folder, conformance):
    options = {0: ",mdts=2", 1: LARGE_BLOCKS}
    machine = Machine(nvme=blank_files(folder, 2), nvme_options=options, iommu=True)
    machine.environment = sanitizer.OPTIONS
    prefixes = ["vfio:", SPDK_PCIE] if HAS_SPDK else ["vfio:"]
    output = Guest(folder, machine).run("scripts/drives-conformance.sh", conformance, *prefixes)

    tried = set(re.findall(r'sector_size: (\d+), access: "(\w+)".*Some\(Health', output))
    accesses = ["io_uring", "vfio", "spdk"] if HAS_SPDK else ["io_uring", "vfio"]
    assert tried == {(size, access) for size in ("512", "4096") for access in accesses}


def test_remote_nvme_conforms(targets, conformance):
    start_all(targets[:1])
    environment = {**os.environ, **sanitizer.OPTIONS, "REMORA_TEST_DRIVE": targets[0].name}
    done = run([conformance, "file_or_named_drive", "--nocapture"], environment=environment)
    assert 'access: "spdk"' in done.stderr


@pytest.mark.parametrize(("program", "prefix"), [("remora", "vfio:"), ("remora-spdk", SPDK_PCIE)])
def test_an_array_bypasses_the_kernel(appliance, program, prefix):
    files = blank_files(appliance.folder, 5)
    machine = Machine(nvme=files, nvme_options={3: LARGE_BLOCKS}, iommu=True, cpus=2)
    machine.memory_mb = 1536
    Guest(appliance.folder, machine).run("scripts/drives-array.sh", binary(program), prefix)

    # Without the dead drive and one more, the rebuilt spare has to be right.
    drives = [file.name for file in (files[0], files[3], files[4])]
    appliance.config["arrays"] = [{"name": "a", "drives": drives}]
    appliance.config["volumes"] = []
    appliance.created = True
    appliance.start()
    data = Data(appliance)
    data.expected[:] = (appliance.folder / "out/data").read_bytes()
    data.check()


@pytest.mark.parametrize(("program", "prefix"), [("remora", "vfio:"), ("remora-spdk", SPDK_PCIE)])
def test_a_drive_that_turned_read_only_costs_only_itself(folder, program, prefix):
    machine = Machine(nvme=blank_files(folder, 3), iommu=True)
    Guest(folder, machine).run("scripts/drives-worn.sh", binary(program), prefix)


def test_an_iommu_of_39_bits_rules_out_only_local_spdk_drives(folder, targets):
    start_all(targets[:1])
    machine = Machine(nvme=[target.file for target in targets[1:3]], iommu=True)
    machine.iommu_address_bits = 39
    script = "scripts/drives-narrow-iommu.sh"
    Guest(folder, machine).run(script, binary("remora-spdk"), targets[0].name)


def serve_from(appliance: Appliance, targets: list[SpdkTarget], members: int) -> None:
    """Configures an array on the first targets, with the rest as its spares."""
    names = [target.name for target in targets]
    appliance.program = binary("remora-spdk")
    appliance.config["arrays"] = [
        {"name": "a", "drives": names[:members], "spares": names[members:]}
    ]
    appliance.config["volumes"] = [{"name": "vol0", "size": "32MiB"}]


def drive_states(appliance: Appliance) -> dict[str, str]:
    return {drive["name"]: drive["state"] for drive in appliance.array()["drives"]}


def test_an_array_survives_the_loss_of_a_node(appliance, targets):
    start_all(targets)
    serve_from(appliance, targets, members=3)
    appliance.start()
    assert all(drive["health"] for drive in appliance.array()["drives"])
    data = Data(appliance)
    data.write()

    def lose_node() -> None:
        targets[1].kill()
        wait_until(lambda: drive_states(appliance)[targets[3].name] == "active", "the rebuild")

    appliance.guest("scripts/drives-remote.sh", requests={"lose-node": lose_node})
    data.check()
    appliance.stop()

    # The same files, opened directly. With one more left out, the rebuilt spare has to be right.
    for target in targets:
        target.kill()
    appliance.program = binary()
    appliance.config["arrays"] = [
        {"name": "a", "drives": [targets[0].file.name, "gone", targets[3].file.name]}
    ]
    appliance.start()
    data.check()


def test_one_node_serves_at_a_time(appliance, targets):
    start_all(targets[:3])
    (appliance.folder / "second").mkdir()
    first, second = appliance, Appliance(appliance.folder / "second")
    serve_from(first, targets[:3], members=3)
    serve_from(second, targets[:3], members=3)
    second.created = True
    first.start()
    data = Data(first)
    data.write()

    refusal = second.command("serve", second.write_config(), check=False)
    assert refusal.returncode != 0 and "in use by another node" in refusal.stderr
    assert first.array()["state"] == "healthy"
    try:
        # A node that only paused is the hard case: it comes back believing that it still serves.
        assert first.process
        first.process.send_signal(signal.SIGSTOP)
        second.start()
        data.appliance = second
        data.check()
        data.write()
        first.process.send_signal(signal.SIGCONT)
        late = ["qemu-io", "-f", "raw", "-c", "write -P 7 0 1M", first.iscsi_url()]
        assert "wrote" not in host_tool("timeout", "3", *late, check=False).stdout
        first.wait_for_state("failed")
        assert second.array()["state"] == "healthy"
    finally:
        second.close()

    first.wait_for_state("healthy")
    wait_until(lambda: first.status()["volumes"], "the volume")
    data.appliance = first
    data.check()


def test_a_remote_member_that_stalls_is_reset(appliance, targets):
    start_all(targets[:3])
    serve_from(appliance, targets[:3], members=3)
    appliance.start()
    data = Data(appliance)
    stalled = targets[0].process
    stalled.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(data.write)
        wait_until(lambda: "resetting the controller" in appliance.log(), "the reset")
        stalled.send_signal(signal.SIGCONT)
        writing.result()
    assert [drive["errors"] for drive in appliance.array()["drives"]] == [0, 0, 0]
    assert appliance.array()["state"] == "healthy"

    def hardware() -> tuple[str, str]:
        drive = next(it for it in appliance.array()["drives"] if it["name"] == targets[0].name)
        return drive["model"], drive["serial"]

    known = hardware()
    assert all(known)

    # A node that is silent from the start holds nothing up for long.
    appliance.stop()
    stalled.send_signal(signal.SIGSTOP)
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    # The drive cannot be asked, and its operator still has to find it.
    assert drive_states(appliance)[targets[0].name] == "absent" and hardware() == known
    data.check()


def test_a_member_whose_reset_outlasts_hosts_is_absent_and_returns(appliance, targets, relay):
    start_all(targets[:3])
    serve_from(appliance, targets[:3], members=3)
    appliance.config["arrays"][0]["drives"][0] = relay.name
    appliance.start()
    data = Data(appliance)
    ready = threading.Event()
    relay.on_admin_command = lambda capsule: ready if capsule[OPCODE] == IDENTIFY else None
    targets[0].process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(data.write)
        wait_until(lambda: "resetting the controller" in appliance.log(), "the reset")
        targets[0].process.send_signal(signal.SIGCONT)
        writing.result()
    assert drive_states(appliance)[relay.name] == "absent"
    ready.set()
    appliance.wait_for_state("healthy", timeout=120)
    data.check()


def test_a_slow_smart_read_resets_nothing(appliance, targets, relay):
    start_all(targets[:3])
    serve_from(appliance, targets[:3], members=3)
    appliance.config["arrays"][0]["drives"][0] = relay.name
    appliance.start()
    asked, answered = threading.Event(), threading.Event()

    def hold_log_reads(capsule: bytearray) -> threading.Event | None:
        if capsule[OPCODE] != GET_LOG_PAGE:
            return None
        asked.set()
        return answered

    relay.on_admin_command = hold_log_reads
    assert asked.wait(60)
    time.sleep(12)
    data = Data(appliance)
    data.write()
    answered.set()
    data.check()
    assert "resetting the controller" not in appliance.log()
    assert appliance.array()["state"] == "healthy"


def test_a_member_that_fails_identify_costs_only_itself(appliance, targets, relay):
    start_all(targets[:3])
    serve_from(appliance, targets[:3], members=3)
    appliance.config["arrays"][0]["drives"][0] = relay.name
    appliance.create()

    def spoil_identify(capsule: bytearray) -> None:
        # Of a namespace. SPDK carries on without that, where it gives up without the controller's.
        if capsule[OPCODE] == IDENTIFY and capsule[DWORD10] == 0:
            capsule[DWORD10] = 0xFF

    relay.on_admin_command = spoil_identify
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    (spoilt,) = (drive for drive in appliance.array()["drives"] if drive["name"] == relay.name)
    assert "invalid field in command" in spoilt["reason"]
