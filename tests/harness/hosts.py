"""The least of an iSCSI and an NVMe/TCP host, for commands that no tool sends as a test needs.

Each gives one command at a time, to a volume with blocks of 512 bytes.
"""

import resource
import socket
import struct
import uuid

from harness.appliance import Appliance

BLOCK = 512


def block(number: int) -> bytes:
    """A block that says nothing but `number`."""
    return number.to_bytes(4) * (BLOCK // 4)


def allow_many_connections() -> None:
    """Raises this process's limit on descriptors as far as it may."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class Connection:
    """A connection to a port of the appliance."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def take(self, count: int) -> bytes:
        """The next `count` bytes."""
        received = self.input.read(count)
        assert len(received) == count, "the appliance closed the connection"
        return received

    def close(self) -> None:
        """Hangs up, with no goodbye."""
        self.input.close()
        self.socket.close()


class IscsiHost(Connection):
    """A session with a volume, by default the first. The same `number` is the same initiator."""

    GOOD, CHECK_CONDITION, CONFLICT = 0x00, 0x02, 0x18

    def __init__(self, appliance: Appliance, number: int | str, iqn: str = "") -> None:
        super().__init__(appliance.iscsi_port)
        self.cmd_sn = 0
        target = iqn or appliance.first_volume["iqn"]
        keys = f"InitiatorName=iqn.2000-01.test:{number}\0TargetName={target}\0"
        self._send(b"\x43\x87\0\0", bytes(40), keys.encode())
        assert self._receive()[0][36:38] == b"\0\0", "the login was refused"
        assert self.execute(bytes(6))[0] == self.CHECK_CONDITION, "no unit attention came"

    def execute(self, cdb: bytes, data: bytes = b"", expected: int = 0) -> tuple[int, bytes]:
        """The status of a command, and its data or sense."""
        self.submit(cdb, data, writes=len(data), reads=expected)
        response, data = self._receive()
        return response[3], data

    def submit(self, cdb: bytes, data: bytes = b"", *, writes: int = 0, reads: int = 0) -> None:
        """Sends a command that moves so many bytes, of which `data` come with it."""
        flags = 0x81 | (0x20 if writes else 0) | (0x40 if reads else 0)
        fields = struct.pack(">8xIII4x16s", self.cmd_sn, writes or reads, self.cmd_sn, cdb)
        self.cmd_sn += 1
        self._send(bytes([0x01, flags, 0, 0]), fields, data)

    def keep_alive(self) -> None:
        """Pings, and waits for the answer."""
        self._send(b"\x40\x80\0\0", struct.pack(">8xIiI20x", 1, -1, self.cmd_sn), b"")
        assert self._receive()[0][0] == 0x20

    def read(self, lba: int, blocks: int = 1) -> bytes:
        """One block, or as many as fit in a PDU."""
        cdb = struct.pack(">BxQI", 0x88, lba, blocks)
        status, data = self.execute(cdb, expected=blocks * BLOCK)
        assert status == self.GOOD
        return data

    def write(self, lba: int, data: bytes) -> int:
        """The status of writing one block, or as many as fit in a PDU."""
        return self.execute(struct.pack(">BxQI", 0x8A, lba, len(data) // BLOCK), data)[0]

    def swap(self, lba: int, old: bytes, new: bytes) -> bool:
        """COMPARE AND WRITE. False is a miscompare."""
        status, sense = self.execute(struct.pack(">BxQI", 0x89, lba, 1), old + new)
        assert status == self.GOOD or (sense[4], sense[14]) == (0x0E, 0x1D)
        return status == self.GOOD

    def reserve_out(self, action: int, key: int, other: int = 0, *, persist: bool = False) -> int:
        """The status of a PERSISTENT RESERVE OUT for the type Write Exclusive."""
        cdb = struct.pack(">BBB2xI", 0x5F, action, 1, 24)
        return self.execute(cdb, struct.pack(">QQ4xB3x", key, other, persist))[0]

    def keys(self) -> list[int]:
        """The registered keys, from PERSISTENT RESERVE IN."""
        status, data = self.execute(struct.pack(">BB5xH", 0x5E, 0, 2048), expected=2048)
        assert status == self.GOOD
        return [key for (key,) in struct.iter_unpack(">Q", data[8:])]

    def _send(self, start: bytes, fields: bytes, data: bytes) -> None:
        padding = bytes(-len(data) % 4)
        self.socket.sendall(start + struct.pack(">I", len(data)) + fields + data + padding)

    def _receive(self) -> tuple[bytes, bytes]:
        while (header := self.take(48))[0] == 0x20 and header[16:20] == b"\xff" * 4:
            pass  # A ping, which the command has answered well enough.
        length = int.from_bytes(header[5:8])
        return header, self.take(length + -length % 4)[:length]


class NvmeQueue(Connection):
    """One queue of a controller."""

    def __init__(
        self, appliance: Appliance, host: uuid.UUID, queue: int, controller: int, patience: int = 0
    ) -> None:
        super().__init__(appliance.nvme_port)
        self.socket.sendall(struct.pack("<BBBBI120x", 0, 0, 128, 0, 128))
        self.take(128)
        names = appliance.first_volume["nqn"], f"nqn.2014-08.org.nvmexpress:uuid:{host}"
        data = struct.pack("<16sH238x256s256s256x", host.bytes, controller, *map(str.encode, names))
        self.submit(0x7F, 1, struct.pack("<HHHxxI", 0, queue, 31, 1000 * patience), data)
        self.controller, status = self.completion()
        assert status == 0

    def submit(
        self, opcode: int, target: int, words: bytes, data: bytes, fuse: int = 0, length: int = 0
    ) -> None:
        """Sends a command, with `data` or to move `length` bytes later.

        `target` is the namespace, or the type of a fabrics command.
        """
        common = struct.pack("<BBBBI", 4, 0, 72, 72 if data else 0, 72 + len(data))
        pointer = (len(data), 0x01) if data else (length, 0x5A)
        fields = opcode, 0x40 | fuse, fuse, target, *pointer, words
        self.socket.sendall(common + struct.pack("<BBHI24xI3xB24s", *fields) + data)

    def enable(self) -> None:
        """Sets CC.EN, on an admin queue."""
        self.submit(0x7F, 0, struct.pack("<IIQ", 0, 0x14, 0x460001), b"")
        assert self.completion()[1] == 0

    def completion(self) -> tuple[int, int]:
        """The result and the status of the next command to end."""
        result, status = struct.unpack("<8xH12xH", self.take(24))
        return result, status >> 1 & 0x7FF


class NvmeHost:
    """A controller of the first volume, with one I/O queue and a keep-alive time-out."""

    def __init__(self, appliance: Appliance, keep_alive_seconds: int = 0) -> None:
        host = uuid.uuid4()
        self.admin = NvmeQueue(appliance, host, 0, 0xFFFF, keep_alive_seconds)
        self.admin.enable()
        self.queue = NvmeQueue(appliance, host, 1, self.admin.controller)

    def keep_alive(self) -> None:
        """Sends Keep Alive, and waits for the answer."""
        self.admin.submit(0x18, 0, b"", b"")
        assert self.admin.completion()[1] == 0

    def close(self) -> None:
        """Hangs up, with no goodbye."""
        self.queue.close()
        self.admin.close()

    def swap(self, lba: int, old: bytes, new: bytes) -> bool:
        """A fused Compare and Write. False is a miscompare."""
        self.queue.submit(0x05, 1, struct.pack("<Q", lba), old, fuse=1)
        self.queue.submit(0x01, 1, struct.pack("<Q", lba), new, fuse=2)
        statuses = {self.queue.completion()[1] for _ in range(2)}
        assert statuses in ({0}, {0x285, 0x009})
        return statuses == {0}
