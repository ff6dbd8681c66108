"""A host that keeps writing and checking known data while a test does something else."""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import TypeVar

from harness.data import Data
from harness.hosts import BLOCK, IscsiHost

PAGE = 4096
T = TypeVar("T")


class PatientHost:
    """As Linux does, it reconnects and sends a command again if the appliance was restarted."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.iqn = data.appliance.volume(data.volume)["iqn"]
        self.session: IscsiHost | None = None

    def persist(self, command: Callable[[IscsiHost], T]) -> T:
        """The outcome of a command, once some connection has lasted long enough for it."""
        deadline = time.monotonic() + 60
        while True:
            try:
                self.session = self.session or IscsiHost(self.data.appliance, "load", self.iqn)
                return command(self.session)
            except (OSError, AssertionError) as error:
                is_lost = isinstance(error, OSError) or "closed the connection" in str(error)
                if not is_lost or time.monotonic() > deadline:
                    raise
                self.hang_up()
                time.sleep(0.05)

    def hang_up(self) -> None:
        """Ends the session, if there is one."""
        if self.session:
            self.session.close()
        self.session = None

    def write_and_check(self) -> None:
        """Writes one page, and checks another."""
        expected, page = self.data.expected, random.randbytes(PAGE)
        written, checked = (random.randrange(0, len(expected), PAGE) for _ in range(2))
        assert self.persist(lambda host: host.write(written // BLOCK, page)) == IscsiHost.GOOD
        expected[written : written + PAGE] = page
        found = self.persist(lambda host: host.read(checked // BLOCK, PAGE // BLOCK))
        assert found == expected[checked : checked + PAGE], f"wrong data at byte {checked}"


@contextmanager
def under_load(data: Data) -> Iterator[None]:
    """The host has begun before the block does, and it goes on until after its end."""
    host, is_done = PatientHost(data), Event()

    def work() -> None:
        while not is_done.wait(0.002):
            host.write_and_check()
        host.write_and_check()
        host.hang_up()

    host.write_and_check()
    with ThreadPoolExecutor(1) as thread:
        worker = thread.submit(work)
        try:
            yield
        finally:
            is_done.set()
        worker.result()
