"""NVMe/TCP, with Linux's host in the guest and with SPDK's."""

import base64
import os
import shutil
import zlib

import pytest

from harness import GUEST_NQN
from harness.tools import free_port, run


def new_key(transform, length):
    """A secret, in the form that `nvme gen-dhchap-key` prints."""
    secret = os.urandom(length)
    encoded = base64.b64encode(secret + zlib.crc32(secret).to_bytes(4, "little")).decode()
    return f"DHHC-1:{transform:02}:{encoded}:"


def test_linux_keeps_its_data(appliance):
    second_port = free_port()
    appliance.config["nvme"]["listen"].append(f"127.0.0.1:{second_port}")
    appliance.config["volumes"].append({"name": "vol1", "size": "32MiB", "block_size": 4096})
    appliance.advertise_to_guest()
    appliance.start()
    appliance.guest("scripts/nvme-data.sh", appliance.volume("vol1")["nqn"], second_port)


def test_linux_compares_reserves_and_hints(appliance):
    appliance.start()
    appliance.guest("scripts/nvme-sharing.sh")


def test_linux_authenticates(appliance):
    keys = {"secret": new_key(1, 32), "controller_secret": new_key(3, 64)}
    appliance.config["volumes"].append({"name": "vol1", "size": "8MiB"})
    appliance.config["hosts"] = [
        {
            "name": "guest",
            "nqn": GUEST_NQN,
            "volumes": ["vol0"],
            "read_only": ["vol1"],
            "dhchap": keys,
        }
    ]
    appliance.start()
    appliance.guest("scripts/nvme-access.sh", *keys.values(), appliance.volume("vol1")["nqn"])
    told = appliance.log() + str(appliance.status())
    assert "authentication failed" in told
    assert not any(key.split(":")[2] in told for key in keys.values())


def spdk(appliance, tool, *options, host=""):
    """Runs one of SPDK's tools on the first volume, and returns all that it prints."""
    program = shutil.which(tool) or pytest.skip(f"{tool} is not on PATH")
    nqn = appliance.volume()["nqn"]
    target = f"trtype:tcp adrfam:IPv4 traddr:127.0.0.1 trsvcid:{appliance.nvme_port} subnqn:{nqn}"
    done = run([program, "--no-huge", "-r", f"{target} {host}".strip(), *options])
    return done.stdout + done.stderr


def test_spdk_identifies_reads_and_writes(appliance):
    appliance.start()
    identity = spdk(appliance, "spdk_nvme_identify", "-d", 512)
    assert appliance.volume()["nqn"] in identity
    assert "failed" not in identity
    for size, digests in [(4096, []), (1 << 20, ["-H", "-I"])]:
        load = ["-s", 512, "-q", 32, "-o", size, "-w", "randrw", "-M", 50, "-t", 1, *digests]
        report = spdk(appliance, "spdk_nvme_perf", *load)
        assert "Total" in report
        assert "with error" not in report


def test_spdk_authenticates(appliance):
    keys = {"secret": new_key(0, 48), "controller_secret": new_key(2, 48)}
    nqn = "nqn.2000-01.test:spdk"
    appliance.config["hosts"] = [{"name": "spdk", "nqn": nqn, "volumes": ["vol0"], "dhchap": keys}]
    appliance.start()
    load = ["-s", 512, "-q", 1, "-o", 4096, "-w", "read", "-t", 1]
    for option, key in zip(["--dhchap-key", "--dhchap-ctrlr-key"], keys.values(), strict=True):
        path = appliance.folder / option.strip("-")
        path.write_text(key)
        path.chmod(0o600)
        load += [option, path]
    assert "Total" in spdk(appliance, "spdk_nvme_perf", *load, host=f"hostnqn:{nqn}")
