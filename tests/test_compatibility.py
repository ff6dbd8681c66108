"""Arrays that each format version wrote must open, whole, in this one.

When the format gets a new version, add its fixture from the tests' folder with
`REMORA_BINARIES=../target/checked python -m test_compatibility fixtures/format-N.tar.xz`.
Never write an existing one again.
"""

import json
import random
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from harness.appliance import MIB, Appliance
from harness.data import Data
from harness.tools import host_tool

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format-*.tar.xz"))
DRIVES = ["d0.img", "d1.img", "d2.img"]
SIZE = 8 * MIB


def configure(appliance):
    appliance.config["arrays"][0]["drives"] = DRIVES
    appliance.config["volumes"] = []


@pytest.mark.parametrize("missing", [None, *DRIVES])
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_an_array_that_was_killed_opens_with_any_one_drive_gone(appliance, fixture, missing):
    with tarfile.open(fixture) as archive:
        archive.extractall(appliance.folder, filter="data")
    if missing:
        (appliance.folder / missing).unlink()
    configure(appliance)
    appliance.created = True
    appliance.start()

    assert appliance.array()["state"] == ("degraded" if missing else "healthy")
    for name, value in json.loads((appliance.folder / "volume.json").read_text()).items():
        assert appliance.volume()[name] == value
    data = Data(appliance, size=SIZE)
    data.expected[:] = (appliance.folder / "volume.img").read_bytes()
    data.check()
    appliance.command("scrub", "--wait")
    assert not any(appliance.array()["repairs"].values())


def test_there_is_a_fixture():
    assert FIXTURES


def write_fixture(path):
    """Whole stripes that reach the tables, and then a journal with every kind of entry."""
    chance, expected = random.Random(1), bytearray(SIZE)

    def change(*ranges):
        commands = []
        for offset, length, byte in ranges:
            expected[offset : offset + length] = bytes([byte]) * length
            how = f"write -P {byte}" if byte else "discard"
            commands += ["-c", f"{how} {offset} {length}"]
        host_tool("qemu-io", "-f", "raw", "-d", "unmap", *commands, appliance.iscsi_url())

    def small(count):
        for _ in range(count):
            yield 512 * chance.randrange(16000), 512 * chance.randint(1, 16), chance.randint(1, 255)

    with tempfile.TemporaryDirectory() as folder:
        appliance = Appliance(Path(folder))
        configure(appliance)
        for name in DRIVES:
            appliance.blank_drive(name, 32 * MIB)
        appliance.start()
        appliance.command("volume", "create", "vol0", "--size", SIZE)
        change(*((offset, 65536, 1 + offset // 65536) for offset in range(0, 7 * MIB, 65536)))
        appliance.stop()
        appliance.start()
        change(*small(150), (MIB, 131072, 200), (4 * MIB + 4096, 200704, 0), *small(10))
        identity = {name: appliance.volume()[name] for name in ("nqn", "iqn")}
        appliance.kill()

        (appliance.folder / "volume.json").write_text(json.dumps(identity))
        (appliance.folder / "volume.img").write_bytes(expected)
        with tarfile.open(path, "x:xz") as archive:
            for name in [*DRIVES, "volume.json", "volume.img"]:
                archive.add(appliance.folder / name, name)


if __name__ == "__main__":
    write_fixture(sys.argv[1])
