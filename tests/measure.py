"""The benchmarks that need several programs: `tests/run --measure NAME`, on an idle machine."""

import argparse
import json
import os
import random
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from harness import MIB, Appliance, binary, host_tool, run, wait_until
from harness.hosts import IscsiHost, NvmeHost, allow_many_connections

ROUNDS = 5
SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[:2]
Trial = Callable[[], float]


@contextmanager
def node(volume_mib: int = 256, cache_mib: int = 16, in_memory: bool = True) -> Iterator[Appliance]:
    """An appliance with one reactor and five drives, not yet started."""
    with tempfile.TemporaryDirectory(prefix="remora-") as folder:
        appliance, drive_mib = Appliance(Path(folder)), max(256, volume_mib)
        appliance.config["reactors"] = {"cores": [SERVER_CORE]}
        appliance.config["cache"]["size"] = f"{cache_mib}MiB"
        appliance.config["volumes"][0]["size"] = f"{volume_mib}MiB"
        if in_memory:
            appliance.config["arrays"][0]["drives"] = [f"memory:{drive_mib}MiB"] * 5
            appliance.created = True
        else:
            for drive in appliance.drives:
                appliance.blank_drive(drive.name, drive_mib * MIB)
        try:
            yield appliance
        finally:
            if appliance.process:
                appliance.kill()


def load(target: str, *flags: object, seconds: float = 1, warm_up_seconds: float = 0.3) -> Any:
    """One measurement by `remora-bench run`."""
    cores = [] if target.startswith("local") else ["--cores", CLIENT_CORE]
    command = [binary("remora-bench"), "run", target, *cores, "--duration", f"{seconds}s"]
    done = run([*command, "--warm-up", f"{warm_up_seconds}s", "--allow-writes", "--json", *flags])
    return json.loads(done.stdout)["runs"][0]["measurements"][0]


def start_filled(appliance: Appliance) -> str:
    """Starts the appliance, writes its volume, and returns its URL."""
    appliance.start()
    load(appliance.nvme_url(), "--fill", seconds=0.1)
    return appliance.nvme_url()


def compare(title: str, trials: Mapping[str, Trial], rounds: int = ROUNDS) -> None:
    """Runs the trials in turns, and prints each one's median and its ratio to the first."""
    results = [[trial() for trial in trials.values()] for _ in range(rounds)]
    print(title)
    for column, name in enumerate(trials):
        ratios = sorted(row[column] / row[0] for row in results)
        median = statistics.median(row[column] for row in results)
        spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        print(f"  {name:32}{median:12,.1f}  {spread if column else ''}", flush=True)


def scaling() -> None:
    """In-process hits, each copied out, on one reactor and on two."""

    def rate(cores: list[int]) -> float:
        with node(cache_mib=384) as appliance:
            appliance.config["reactors"] = {"cores": cores, "idle": "spin"}
            flags = ["--config", appliance.write_config(), "--connections", len(cores), "--fill"]
            return float(load("local:stack", *flags, "--depth", 128)["iops"])

    both = [SERVER_CORE, CLIENT_CORE]
    compare("Hits a second", {"one reactor": lambda: rate(both[:1]), "two": lambda: rate(both)})


def files() -> None:
    """Misses and small writes on files in $TMPDIR, beside fio on files of the same kind."""

    def fio(drives: list[Path], *flags: str) -> Any:
        common = ["--name=peer", "--direct=1", "--ioengine=io_uring", "--bs=4k", "--time_based"]
        common += ["--runtime=1", f"--cpus_allowed={SERVER_CORE}", "--output-format=json"]
        names = ":".join(map(str, drives))
        return json.loads(host_tool("fio", *common, f"--filename={names}", *flags).stdout)["jobs"][
            0
        ]

    def in_process() -> float:
        return float(load("local:stack", "--config", inner.config_path, "--fill")["iops"])

    def write_microseconds(target: str, *flags: object) -> float:
        # The warm-up fills the room for dirty pages, so that each write pays for a destage.
        writes = load(target, *flags, "--read-percent", 0, "--depth", 1, warm_up_seconds=1.5)
        return 1e6 / float(writes["iops"])

    with ExitStack() as stack:
        appliance, inner, scratch = (stack.enter_context(node(256, 1, False)) for _ in range(3))
        for drive in appliance.drives + inner.drives + scratch.drives[:2]:
            drive.write_bytes(os.urandom(MIB) * 256)
        os.sync()
        appliance.command("create", "--force", appliance.write_config())
        inner.command("create", "--force", inner.write_config())
        appliance.created = True
        url, reads = start_filled(appliance), ["--rw=randread", "--readonly", "--iodepth=32"]
        compare(
            "Reads a second at depth 32",
            {
                "fio": lambda: fio(inner.drives, *reads)["read"]["iops"],
                "Remora, in-process": in_process,
                "Remora, over NVMe/TCP": lambda: load(url)["iops"],
            },
        )
        pair = ["--rw=write", "--sync=dsync", "--iodepth=2", "--iodepth_batch_submit=2"]
        pair += ["--iodepth_batch_complete_min=2", "--file_service_type=roundrobin"]
        compare(
            "Microseconds for a durable write, on average",
            {
                "fio, two at once": lambda: 2e6 / fio(scratch.drives[:2], *pair)["write"]["iops"],
                "Remora, in-process": lambda: write_microseconds(
                    "local:stack", "--config", inner.config_path
                ),
                "Remora, over NVMe/TCP": lambda: write_microseconds(url),
            },
        )


def bad_days() -> None:
    """Reads without a member, a rebuild alone and under load, and the longest wait of a write."""
    with node(volume_mib=2048) as appliance:
        url = start_filled(appliance)
        victim = appliance.array()["drives"][0]["name"]

        def degraded(trial: Trial) -> float:
            appliance.command("drive", "fail", victim)
            result = trial()
            appliance.command("drive", "add", victim)
            appliance.wait_for_state("healthy")
            return result

        def rebuild_rate() -> float:
            appliance.command("drive", "add", victim)
            began = time.monotonic()
            appliance.wait_for_state("healthy")
            return 2048 / (time.monotonic() - began)

        def rebuild_rate_beside(*flags: object) -> float:
            with ThreadPoolExecutor() as pool:
                host = pool.submit(load, url, *flags, seconds=4)
                time.sleep(0.5)
                result = rebuild_rate()
                assert not host.done(), "the load ended before the rebuild"
            return result

        def rate() -> float:
            return float(load(url)["iops"])

        def p99() -> float:
            return float(load(url, "--rate", half_load, seconds=0.7)["reads"]["p99_us"])

        def p99_in_a_rebuild() -> float:
            # It is held back until the load has begun, or it would be over by then.
            appliance.command("rate-limit", "1MiB")
            appliance.command("drive", "add", victim)
            threading.Timer(0.2, appliance.command, ["rate-limit", "none"]).start()
            result = p99()
            rebuild = appliance.array()["rebuild"]
            assert rebuild and rebuild["done_bytes"] > 64 * MIB, f"no overlap: {rebuild}"
            return result

        compare("Misses a second", {"healthy": rate, "degraded": lambda: degraded(rate)})
        light_loads = {
            "1,000 reads a second": ["--rate", 1000],
            "reads at depth 1": ["--depth", 1],
        }
        rebuilds: dict[str, Trial] = {"idle": partial(degraded, rebuild_rate)}
        for name, flags in light_loads.items():
            rebuilds[name] = partial(degraded, partial(rebuild_rate_beside, *flags))
        compare("MiB of volume rebuilt a second", rebuilds)
        half_load = int(rate() / 2)
        compare(
            f"p99 in microseconds, at {half_load:,} misses a second",
            {"healthy": p99, "rebuilding": lambda: degraded(p99_in_a_rebuild)},
        )
        # Memory that the journal touches for the first time is slow to come.
        load(url, "--read-percent", 0, seconds=5)
        compare(
            "Longest wait in microseconds, in 2 s at full load",
            {
                "reads": lambda: load(url, seconds=2)["reads"]["max_us"],
                "writes": lambda: load(url, "--read-percent", 0, seconds=2)["writes"]["max_us"],
            },
        )


def write_cost() -> None:
    """Bytes on five drives for each byte from the host, destaging and checkpoints included."""

    def written(appliance: Appliance) -> tuple[int, int]:
        wait_until(lambda: appliance.array()["journal_fill"] == 0, "the journal to be emptied")
        array = appliance.array()
        return sum(drive["bytes_written"] for drive in array["drives"]), array["host_bytes_written"]

    def ratio(in_memory: bool, is_full: bool, *flags: object) -> float:
        with node(volume_mib=1024 if is_full else 4096, in_memory=in_memory) as appliance:
            start_filled(appliance) if is_full else appliance.start()
            before = written(appliance)
            # A fresh volume must stay so: it gets about one write for every two stripes.
            seconds, goal = (3, before[1] + 1) if is_full else (0.05, 64 * MIB)
            while appliance.array()["host_bytes_written"] < goal:
                writes = ["--read-percent", 0, "--seed", random.getrandbits(32), *flags]
                load(appliance.nvme_url(), *writes, seconds=seconds, warm_up_seconds=0)
            after = written(appliance)
            return (after[0] - before[0]) / (after[1] - before[1])

    print(f"{'':32}memory:  files")
    for name, is_full, flags in (
        ("4 KiB, full volume of 1 GiB", True, []),
        ("4 KiB, fresh volume of 4 GiB", False, []),
        ("16 KiB, full volume", True, ["--block-size", "16KiB"]),
        ("1 MiB, sequential", True, ["--block-size", "1MiB", "--pattern", "sequential"]),
    ):
        ratios = [ratio(in_memory, is_full, *flags) for in_memory in (True, False)]
        print(f"{name:32}{ratios[0]:7.2f}{ratios[1]:7.2f}", flush=True)


def large_array() -> None:
    """The start of 32 sparse drives of 122 TB, and what their recovery does to a neighbour."""
    with node() as appliance, tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        neighbour = appliance.config["arrays"].pop()
        drives = [appliance.blank_drive(f"{folder}/{n}", 122 * 10**12) for n in range(32)]
        large = {"name": "large", "drives": [str(drive) for drive in drives]}
        appliance.config.update(arrays=[large], volumes=[{"name": "wide", "size": "3000TiB"}])
        began = time.monotonic()
        appliance.create()
        appliance.start()
        beside = (appliance.memory() - appliance.status()["memory"]["reserved_bytes"]) // MIB
        print(f"created and ready in {time.monotonic() - began:.2f} s, with {beside} MiB more")
        load(appliance.nvme_url("wide"), "--read-percent", 0, "--span", "1TiB", seconds=2)
        appliance.kill()

        volume = {"name": "vol0", "array": neighbour["name"], "size": "64MiB"}
        appliance.config.update(arrays=[neighbour], volumes=[volume])
        url = start_filled(appliance)

        def longest_read(meanwhile: Callable[[], object]) -> float:
            with ThreadPoolExecutor() as pool:
                host = pool.submit(load, url, "--depth", 1, seconds=5)
                time.sleep(0.5)
                meanwhile()
                assert not host.done(), "the load ended too soon"
                return float(host.result()["reads"]["max_us"]) / 1000

        def recover() -> None:
            appliance.config["arrays"].append(large)
            appliance.reload()
            wait_until(lambda: appliance.events("unclean_stop"), "the journal to be read")
            wait_until(lambda: len(appliance.status()["volumes"]) == 2, "the array to serve")

        quiet, busy = longest_read(lambda: None), longest_read(recover)
        print(f"a neighbour's longest read: {quiet:.1f} ms, and {busy:.1f} ms during recovery")


def growth() -> None:
    """Time and memory at a usual size and at ten times that."""

    def start(volumes: int = 1, cache_mib: int = 16, hosts: int = 0) -> str:
        with node(volume_mib=2048, cache_mib=cache_mib, in_memory=False) as appliance:
            appliance.config["volumes"] = [{"name": f"v{n}", "size": "1M"} for n in range(volumes)]
            appliance.create()
            began = time.monotonic()
            appliance.start()
            began = time.monotonic() if hosts else began
            crowd = [(NvmeHost(appliance), IscsiHost(appliance, n)) for n in range(hosts)]
            seconds = time.monotonic() - began
            return (
                f"{seconds:6.2f} s {appliance.memory() // MIB:6} MiB, {3 * len(crowd)} connections"
            )

    allow_many_connections()
    print(f"{'the least':20}", start())
    for name, usual in (("volumes", 100), ("cache_mib", 256), ("hosts", 100)):
        for count in (usual, 10 * usual):
            # The second of two starts: a virtual machine is slow to give memory at first.
            result = [start(**{name: count}) for _ in range(2)][-1]
            print(f"{count:6} {name:13}", result, flush=True)


def watching() -> None:
    """What one scrape of the metrics, or one frame of `remora top`, takes of a reactor."""
    for volumes in (1, 100):
        with node(volume_mib=1024) as appliance:
            appliance.config["volumes"] = [{"name": f"v{n}", "size": "1M"} for n in range(volumes)]
            appliance.start()
            busy = [appliance.status()["reactors"][0]["busy_seconds"] for _ in range(201)]
            print(f"{volumes:4} volumes: {(busy[-1] - busy[0]) / 200 * 1e6:.0f} microseconds")


def main() -> None:
    measures = (scaling, files, bad_days, write_cost, large_array, growth, watching)
    known = {each.__name__: each for each in measures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=known)
    known[parser.parse_args().name]()


if __name__ == "__main__":
    main()
