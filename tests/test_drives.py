"""Drives that need a guest or a second process: block devices, `vfio:` and `spdk:`."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from guest.machine import Machine
from harness import ROOT, Guest, binary
from harness.spdk import SpdkTarget
from harness.tools import run

MIB = 1 << 20
HAS_SPDK = bool(os.environ.get("REMORA_HAS_SPDK"))
SPDK_PCIE = "spdk:trtype:PCIe traddr:"
LARGE_BLOCKS = ",logical_block_size=4096,physical_block_size=4096"


def blank_files(folder: Path, count: int, size: int = 64 * MIB) -> list[Path]:
    files = [folder / f"member{number}.img" for number in range(count)]
    for file in files:
        file.touch()
        os.truncate(file, size)
    return files


@pytest.fixture(scope="module")
def conformance() -> Path:
    """The drives' conformance test, built as `tests/run` builds it."""
    profile = Path(os.environ.get("REMORA_BINARIES", "checked")).name.replace("debug", "dev")
    spdk = ["-p", "remora-bindings", "-p", "remora-drives", "--features", "remora-drives/spdk"]
    command = ["cargo", "test", "--profile", profile, "--test", "conformance", "--no-run"]
    command += ["--message-format=json", *(spdk if HAS_SPDK else ["--workspace"])]
    messages = map(json.loads, run(command, folder=ROOT, timeout=1200).stdout.splitlines())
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


def test_local_nvme_conforms(folder, conformance):
    options = {0: ",mdts=2", 1: LARGE_BLOCKS}
    machine = Machine(nvme=blank_files(folder, 2), nvme_options=options, iommu=True)
    prefixes = ["vfio:", SPDK_PCIE] if HAS_SPDK else ["vfio:"]
    output = Guest(folder, machine).run("scripts/drives-conformance.sh", conformance, *prefixes)

    tried = set(re.findall(r'sector_size: (\d+), access: "(\w+)".*Some\(Health', output))
    accesses = ["io_uring", "vfio", "spdk"] if HAS_SPDK else ["io_uring", "vfio"]
    assert tried == {(size, access) for size in ("512", "4096") for access in accesses}


def test_remote_nvme_conforms(targets, conformance):
    binary("remora-spdk")
    targets[0].start()
    targets[0].wait()
    environment = {**os.environ, "REMORA_TEST_DRIVE": targets[0].name}
    done = run([conformance, "file_or_named_drive", "--nocapture"], environment=environment)
    assert 'access: "spdk"' in done.stderr
