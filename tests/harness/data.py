"""Known data on a volume, put there and checked by QEMU's iSCSI initiator."""

import json
import random

from harness.appliance import MIB, Appliance
from harness.tools import host_tool


class Data:
    """The first bytes of a volume, and what they should be."""

    def __init__(self, appliance: Appliance, volume: str = "vol0", size: int = 8 * MIB) -> None:
        self.appliance = appliance
        self.volume = volume
        self.expected = bytearray(size)
        self.random = random.Random(volume)
        self.file = appliance.folder / f"{volume}.data"

    def write(self) -> None:
        """Writes new data over all of it: large writes first, then small and unaligned ones."""
        self.expected[:] = self.random.randbytes(len(self.expected))
        self.file.write_bytes(self.expected)
        commands = ["-c", f"write -s {self.file} 0 {len(self.expected)}"]
        for pattern in range(1, 33):
            length = 512 * self.random.randint(1, 24)
            offset = self.random.randrange(0, len(self.expected) - length, 512)
            self.expected[offset : offset + length] = bytes([pattern]) * length
            commands += ["-c", f"write -P {pattern} {offset} {length}"]
        host_tool("qemu-io", "-f", "raw", *commands, self.appliance.iscsi_url(self.volume))

    def check_drives(self) -> None:
        """As `check`, with an empty cache. A scrub must then find nothing to repair."""
        self.appliance.stop()
        self.appliance.start()
        self.check()
        array = ["--array", self.appliance.volume(self.volume)["array"]]
        self.appliance.command("rate-limit", "none", *array)
        scrubbed = json.loads(self.appliance.command("scrub", "--wait", "--json", *array).stdout)
        assert not any(scrubbed["repairs"].values())

    def check(self) -> None:
        """Reads it all back. Before the first `write`, it must be zeros."""
        self.file.unlink(missing_ok=True)
        source = f"if={self.appliance.iscsi_url(self.volume)}"
        count = f"count={len(self.expected) // MIB}"
        host_tool("qemu-img", "dd", "-f", "raw", "bs=1M", count, source, f"of={self.file}")
        is_intact = self.file.read_bytes() == self.expected
        assert is_intact, f"{self.volume} does not hold what was written"
