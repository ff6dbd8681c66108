"""Writes an array for `test_compatibility.py` to open in every later release.

From the tests' folder, with the programs of the release that has the format:

    REMORA_BINARIES=../target/checked python -m write_fixture KIND fixtures/format-N-KIND.tar.xz

Never write an existing one again. Each kind ends with a kill, so its journal is dirty.
"""

import json
import random
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import MIB, Appliance, host_tool, wait_until
from harness.hosts import IscsiHost

DRIVE_SIZE = 32 * MIB
KEY = 0x1234
# An offset, a length, and the byte to write there. Zero discards.
Change = tuple[int, int, int]


def whole(_: Appliance) -> None:
    """Three drives, and all is well."""


def degraded(appliance: Appliance) -> None:
    """One of three drives has failed."""
    appliance.command("drive", "fail", "d1.img")


def rebuilding(appliance: Appliance) -> None:
    """Another drive is partly rebuilt in its place."""
    degraded(appliance)
    appliance.command("rate-limit", "4KiB")
    appliance.command("drive", "add", "d1.img")
    wait_until(lambda: appliance.array()["rebuild"]["done_bytes"], "some progress")


def grown(appliance: Appliance) -> None:
    """Two parities on four drives, and then a fifth that is larger."""
    appliance.drives.append(appliance.blank_drive("d4.img", 48 * MIB))
    appliance.command("array", "grow", "d4.img", "--wait")


KINDS = {kind.__name__: kind for kind in (whole, degraded, rebuilding, grown)}


def write_fixture(kind: str, path: str, appliance: Appliance) -> None:
    """Whole stripes that reach the tables, and then a journal with every kind of entry."""
    # A rebuild takes several extents at a step, so only a full array can be left half rebuilt.
    size = (43 if kind == "rebuilding" else 8) * MIB
    chance, expected, folder = random.Random(1), bytearray(size), appliance.folder

    def change(*changes: Change) -> None:
        commands = []
        for offset, length, byte in changes:
            expected[offset : offset + length] = bytes([byte]) * length
            how = f"write -P {byte}" if byte else "discard"
            commands += ["-c", f"{how} {offset} {length}"]
        host_tool("qemu-io", "-f", "raw", "-d", "unmap", *commands, appliance.iscsi_url())

    def small(count: int) -> Iterator[Change]:
        for _ in range(count):
            yield 512 * chance.randrange(16000), 512 * chance.randint(1, 16), chance.randint(1, 255)

    if kind == "grown":
        appliance.use_drives(4, DRIVE_SIZE, parity=2)
    else:
        appliance.use_drives(3, DRIVE_SIZE)
    appliance.config["volumes"] = []
    appliance.start()
    appliance.command("volume", "create", "vol0", "--size", size)
    change(*((start, 65536, 1 + start // 65536 % 251) for start in range(0, size - MIB, 65536)))
    appliance.stop()
    appliance.start()
    KINDS[kind](appliance)
    change(*small(150), (MIB, 131072, 200), (4 * MIB + 4096, 200704, 0), *small(10))
    holder = IscsiHost(appliance, 1)
    assert holder.reserve_out(0, 0, KEY, persist=True) == holder.GOOD
    assert holder.reserve_out(1, KEY) == holder.GOOD
    volume, array = appliance.volume(), appliance.array()
    assert not array["rebuild"] or array["rebuild"]["done_bytes"] < array["rebuild"]["total_bytes"]
    appliance.kill()

    facts = {
        "volume.json": {name: volume[name] for name in ("uuid", "nqn", "iqn")},
        "array.json": {name: array[name] for name in ("state", "capacity_bytes", "free_bytes")},
        "keys.json": [KEY],
    }
    for name, value in facts.items():
        (folder / name).write_text(json.dumps(value))
    (folder / "volume.img").write_bytes(expected)
    with tarfile.open(path, "x:xz") as archive:
        for name in [*(drive.name for drive in appliance.drives), *facts, "volume.img"]:
            archive.add(folder / name, name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_fixture(sys.argv[1], sys.argv[2], Appliance(Path(scratch)))
