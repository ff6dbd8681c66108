"""Everything at once, under a memory cap. `REMORA_SOAK_SECONDS=600` runs the long form."""

import itertools
import json
import os
import random
import resource
import struct
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from harness import MIB, binary, run
from harness.hosts import Connection, IscsiHost, NvmeHost, allow_many_connections, block

SECONDS = int(os.environ.get("REMORA_SOAK_SECONDS", "12"))
KEEP_ALIVE_SECONDS = 5  # Linux's, for both protocols.
CROWD = 668  # Every other one is an NVMe host, which has two connections.


def during_the_soak():
    end = time.monotonic() + SECONDS
    return itertools.takewhile(lambda _: time.monotonic() < end, itertools.count())


def attach(appliance, number):
    return NvmeHost(appliance) if number % 2 else IscsiHost(appliance, number)


def crowd_counts(appliance, hosts):
    """Each host counts in a block of its own, and now and then comes back on a new connection."""
    for turn in during_the_soak():
        for number, host in enumerate(hosts):
            assert host.swap(number * 97, block(turn), block(turn + 1)), f"host {number}"
            if (number + turn) % 25 == 0:
                host.close()
                hosts[number] = attach(appliance, number)
    return turn


def verifies(url):
    load = ["--pattern", "spc1", "--rate", 1000, "--duration", f"{SECONDS}s", "--warm-up", 0]
    command = [binary("remora-bench"), "run", url, *load, "--verify", "--allow-writes", "--json"]
    (result,) = json.loads(run(command, timeout=SECONDS + 120).stdout)["runs"]
    return result["measurements"][0]["reads"]["count"]


def keeps_alive(host):
    """Returns the longest wait for an answer."""
    longest = 0.0
    for _ in during_the_soak():
        began = time.monotonic()
        host.keep_alive()
        longest = max(longest, time.monotonic() - began)
        time.sleep(0.2)
    return longest


def misbehave(appliance, number):
    """Leaves a connection that sent noise, stopped in a PDU, owes data, or does not read."""
    is_nvme, sin = number % 2, number // 2 % 4
    if sin == 0:
        stranger = Connection(appliance.nvme_port if is_nvme else appliance.iscsi_port)
        with suppress(ConnectionError):
            stranger.socket.sendall(random.randbytes(4000))
        return stranger
    host = attach(appliance, 10_000 + number)
    if sin == 1:
        (host.queue if is_nvme else host).socket.sendall(b"\x04\0\x48")
    for _ in range(8 if sin > 1 else 0):
        if is_nvme:
            host.queue.submit(sin - 1, 1, struct.pack("<QI", 1 << 16, 2047), b"", length=MIB)
        elif sin == 2:
            host.submit(struct.pack(">BxQI", 0x8A, 1 << 16, 2048), writes=MIB)
        else:
            host.submit(struct.pack(">BxQI", 0x88, 1 << 16, 2048), reads=MIB)
    return host


def misbehaves(appliance):
    """Each is left open for longer than the appliance puts up with it."""
    left_open: deque[Any] = deque()
    for number in during_the_soak():
        left_open.append(misbehave(appliance, number))
        if len(left_open) > 32:
            left_open.popleft().close()
        time.sleep(1)
    return number


def operates(appliance):
    """Replaces drives in turn, and scrubs. Returns the memory in use after each round."""
    resident = []
    for turn in during_the_soak():
        name = appliance.drives[turn % len(appliance.drives)].name
        appliance.command("drive", "fail", name)
        appliance.command("drive", "add", name)
        appliance.wait_for_state("healthy", timeout=120)
        appliance.command("scrub", "--wait")
        resident.append(appliance.memory())
    return resident


def test_good_hosts_are_served_beside_bad_ones_through_rebuilds_and_scrubs(appliance):
    allow_many_connections()
    appliance.config["volumes"] += [{"name": f"vol{n}", "size": "24MiB"} for n in (1, 2)]
    appliance.start()
    cap = appliance.memory("VmData") + 256 * MIB
    resource.prlimit(appliance.process.pid, resource.RLIMIT_DATA, (cap, cap))
    crowd = [attach(appliance, number) for number in range(CROWD)]
    assert len(os.listdir(f"/proc/{appliance.process.pid}/fd")) > 1000

    with ThreadPoolExecutor(7) as pool:
        watchers = [NvmeHost(appliance, KEEP_ALIVE_SECONDS), IscsiHost(appliance, CROWD)]
        waits = [pool.submit(keeps_alive, host) for host in watchers]
        urls = [appliance.nvme_url("vol1"), appliance.iscsi_url("vol2")]
        verified = [pool.submit(verifies, url) for url in urls]
        turns, sins = (
            pool.submit(crowd_counts, appliance, crowd),
            pool.submit(misbehaves, appliance),
        )
        resident = operates(appliance)
        longest_wait = max(wait.result() for wait in waits)
        print(
            f"{sum(reads.result() for reads in verified)} reads verified, {turns.result()} turns of"
            f" the crowd, {sins.result()} bad hosts, {len(resident)} rebuilds and scrubs;"
            f" keep-alive within {longest_wait:.3f} s; MiB resident:",
            [size // MIB for size in resident[:: len(resident) // 10 + 1] + resident[-1:]],
        )

    assert longest_wait < KEEP_ALIVE_SECONDS
    # Memory takes some minutes to level off.
    assert resident[-1] - resident[len(resident) // 2] < 32 * MIB
    status = appliance.status()
    assert (status["problems"], status["memory"]["overdraft_bytes"]) == ([], 0)
    assert not any(status["arrays"][0]["repairs"].values())
